"""The distributions that users declare.

Arguments are checked, matched to series by label and brought to full shape, and times become a
`Timeline`. What is left is a PyMC variable that draws and scores through `ops`.
"""
