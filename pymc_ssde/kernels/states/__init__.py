"""y given a path, which is linear and Gaussian. `transitions` and `sites` describe it, `filtering`
and `messages` pass forwards and backwards, and the rest make evidence, draws and errors of those.
`condensing` spares the filter most of many channels.
"""
