"""Fourth-order variational inequalities for FEniCSx: plates on obstacles and state-constrained control."""

# ruff: noqa: E402
from dolfinx_vi4._environment import check_environment as _check_environment

_check_environment()

from dolfinx_vi4.data.curves import Circle
from dolfinx_vi4.decomposition.spaces import CoarseSpace, Subdomains
from dolfinx_vi4.decomposition.stable import stable_decomposition
from dolfinx_vi4.elements.argyris import Argyris
from dolfinx_vi4.elements.bogner_fox_schmit import BognerFoxSchmit
from dolfinx_vi4.elements.c0ip import C0IP, c0ip_form
from dolfinx_vi4.elements.lumped_p1 import LumpedP1
from dolfinx_vi4.elements.morley import Morley
from dolfinx_vi4.io.mesh_shape import mesh_shape
from dolfinx_vi4.io.plots import plot_convergence, plot_solution
from dolfinx_vi4.io.read_mesh import read_mesh
from dolfinx_vi4.io.save import save
from dolfinx_vi4.model.bending import hessian_form
from dolfinx_vi4.model.foundations import Winkler
from dolfinx_vi4.model.loads import EdgeMoment, LineLoad, PatchLoad
from dolfinx_vi4.model.materials import Isotropic, Orthotropic
from dolfinx_vi4.model.supports import Clamped, ElasticSupport, Guided, PointSupport, Resting, SimplySupported
from dolfinx_vi4.problems.control import ControlProblem
from dolfinx_vi4.problems.nonlinear_variational import NonlinearVIProblem
from dolfinx_vi4.problems.plate import PlateProblem
from dolfinx_vi4.problems.preconditioner import Preconditioner
from dolfinx_vi4.problems.variational import VIProblem
from dolfinx_vi4.results.extrema import maximum, minimum
from dolfinx_vi4.results.points import evaluate
from dolfinx_vi4.solvers.active_set import ActiveSet
from dolfinx_vi4.solvers.multilevel import MultilevelSchwarz
from dolfinx_vi4.solvers.report import NotConvergedError, Report
from dolfinx_vi4.solvers.schwarz import AdditiveSchwarz

__all__ = [
    "C0IP",
    "ActiveSet",
    "AdditiveSchwarz",
    "Argyris",
    "BognerFoxSchmit",
    "Circle",
    "Clamped",
    "CoarseSpace",
    "ControlProblem",
    "EdgeMoment",
    "ElasticSupport",
    "Guided",
    "Isotropic",
    "LineLoad",
    "LumpedP1",
    "Morley",
    "MultilevelSchwarz",
    "NonlinearVIProblem",
    "NotConvergedError",
    "Orthotropic",
    "PatchLoad",
    "PlateProblem",
    "PointSupport",
    "Preconditioner",
    "Report",
    "Resting",
    "SimplySupported",
    "Subdomains",
    "VIProblem",
    "Winkler",
    "c0ip_form",
    "evaluate",
    "hessian_form",
    "maximum",
    "mesh_shape",
    "minimum",
    "plot_convergence",
    "plot_solution",
    "read_mesh",
    "save",
    "stable_decomposition",
]
