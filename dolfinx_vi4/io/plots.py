"""The pictures that users ask for."""

from dolfinx_vi4.io.convergence_plot import plot_convergence
from dolfinx_vi4.io.solution_plot import plot_solution

__all__ = ["plot_convergence", "plot_solution"]
