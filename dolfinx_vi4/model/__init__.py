"""What to solve, before any discretisation: data, supports and the bending energy."""
