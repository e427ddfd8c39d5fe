"""One chain. Each process takes a `Route`, which never changes; all that does is in `state` and
`schedule`. A step has the route open a point, `starting` and `search` prepare it once, the route
and the `*_updates` move it, and the route close it. `audit` holds their density to the model's own.
"""
