"""Bounds on the control, which are no box in the state."""
