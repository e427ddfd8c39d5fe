"""Algorithm 1 on a time grid. A `sweep` draws `states` given the path, `modes` given those, and
`parameters` given both, all within the `arrays` that describe the problem.
"""
