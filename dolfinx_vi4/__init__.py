"""Fourth-order variational inequalities for FEniCSx: plates on obstacles and state-constrained control."""

from mpi4py import MPI  # noqa: F401

from dolfinx_vi4.elements.c0ip import C0IP, c0ip_form
from dolfinx_vi4.model.bending import hessian_form
from dolfinx_vi4.model.supports import Clamped, SimplySupported
from dolfinx_vi4.problems.control import ControlProblem
from dolfinx_vi4.problems.plate import PlateProblem
from dolfinx_vi4.problems.variational import VIProblem
from dolfinx_vi4.solvers.active_set import ActiveSet
from dolfinx_vi4.solvers.report import NotConvergedError, Report

__all__ = [
    "C0IP",
    "ActiveSet",
    "Clamped",
    "ControlProblem",
    "NotConvergedError",
    "PlateProblem",
    "Report",
    "SimplySupported",
    "VIProblem",
    "c0ip_form",
    "hessian_form",
]

_LOADED_ON_USE = {
    "AdditiveSchwarz": "solvers.additive",
    "Argyris": "elements.argyris",
    "BognerFoxSchmit": "elements.bogner_fox_schmit",
    "CoarseSpace": "decomposition.coarse_space",
    "Morley": "elements.morley",
    "MultilevelSchwarz": "solvers.multilevel",
    "Subdomains": "decomposition.subdomains",
    "plot_convergence": "files.plots",
    "plot_solution": "files.plots",
    "read_mesh": "files.read_mesh",
    "save": "files.save",
    "stable_decomposition": "decomposition.stable",
}


def __getattr__(name: str) -> object:
    import importlib

    if name not in _LOADED_ON_USE:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"dolfinx_vi4.{_LOADED_ON_USE[name]}"), name)
