"""This folder is for SDEs whose drift and rates are any function of time and y. `scheme` takes one
step by local linearisation, and `simulation` many. `guided_proposals` steers those steps towards
the data, and `gradient` differentiates that. `blocks` moves the path and y, and `bridges` fills in
y between rows.
"""
