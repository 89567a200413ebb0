"""Solvers for the bound-constrained problem on one patch or subdomain."""
