"""Linear multigrid on bicubic Hermite grids laid over any mesh."""
