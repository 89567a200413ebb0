"""Finite elements, each a subspace of a DOLFINx space with a UFL form on it."""
