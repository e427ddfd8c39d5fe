"""This folder turns draws into tables and small arrays: mode probabilities, switches and dwell
times in `modes`, the most probable path in `viterbi`, what the rates imply in `kinetics`, and the
trace without its rows in `parameters`.
"""
