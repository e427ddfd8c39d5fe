"""This package holds the functions of a trace. Each folder answers one kind of question about a
fit, and all of them begin by reading the trace with its model, in `trace`.
"""
