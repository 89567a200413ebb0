"""The method of Jongho Park's "Additive Schwarz methods for fourth-order variational inequalities"."""

from dolfinx_vi4.solvers.schwarz.additive_schwarz import AdditiveSchwarz

__all__ = ["AdditiveSchwarz"]
