"""This folder checks what users pass to a distribution, and brings it to one form: times to a
`timeline`, parameters to their full shapes, and labelled values into the order of the series and
the modes. Every error names the argument, the cause and the cure.
"""
