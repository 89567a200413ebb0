"""The default solver: a truncated Newton method made of multigrid and local obstacle problems."""

from dolfinx_vi4.solvers.multilevel.multilevel_schwarz import MultilevelSchwarz

__all__ = ["MultilevelSchwarz"]
