"""Quantities that are derived from a solution."""
