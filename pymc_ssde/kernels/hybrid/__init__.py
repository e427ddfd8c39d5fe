"""Drifts and rates that are any function of time and y. `scheme` takes one step between nodes, and
`simulation` many. `walks` steers those steps by the messages of a `linear` model, which makes y a
function of noise, and `gradient` reverses that. `blocks` moves the path and y, `bridges` fills in y
between rows, and `particles` sums both out. `probes` looks inside the steps, to test their length.
"""
