"""Estimating the error of a solution, and refining its mesh."""
