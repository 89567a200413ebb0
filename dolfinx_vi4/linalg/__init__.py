"""Sparse matrices and their compiled kernels. Nothing here knows about finite elements."""
