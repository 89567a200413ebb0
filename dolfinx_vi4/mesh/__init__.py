"""Topology, geometry, checks, point location and refinement of DOLFINx meshes."""
