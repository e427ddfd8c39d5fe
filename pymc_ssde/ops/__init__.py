"""Thin PyTensor wrappers around the kernels, and tools for reading graphs."""
