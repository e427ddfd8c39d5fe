"""What all kernels stand on: how they are compiled and interrupted, the `arrays` that they pass to
one another, and algebra on small matrices and Gaussians. `programs` runs the parts of a model that
are too small to compile.
"""
