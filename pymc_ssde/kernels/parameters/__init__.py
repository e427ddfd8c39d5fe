"""The parameters given a path. `assembly` turns a vector of values into a system and its density,
`target` adds the rest of the model, and `nuts` moves under the sum.
"""
