"""This folder is for SDEs whose drift and rates are any function of time and y.

`scheme` takes one step by local linearisation, with the transitions of `tangents`, and `simulation`
takes many. `guided_proposals` steers those steps towards the data, `gradient` and `scheme_gradient`
differentiate that, and `bridges` fills in y between rows. `transition` lets one kernel serve both
these SDEs and linear ones, as `blocks` does when it proposes the path and y together. `planning`
chooses the passes of a sweep, and `passes` makes them.
"""
