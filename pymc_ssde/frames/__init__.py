"""This folder reads data as users hold them: `columns` of any frame library, `dates`, `durations`
and labels. It knows nothing of PyMC or of a process.
"""
