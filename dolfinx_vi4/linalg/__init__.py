"""Arrays, sparse kernels and communication. Nothing here knows about finite elements."""
