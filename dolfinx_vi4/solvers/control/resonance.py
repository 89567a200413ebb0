"""The test that a negative reaction leaves the state equation a unique solution."""

import numpy as np

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.parallel.collective import dot
from dolfinx_vi4.solvers.direct import Factorisation
from dolfinx_vi4.system.control_hessian import ControlMatrices

_INVERSE_ITERATIONS = 6
# Linear elements miss an eigenvalue λ of −Δ by about λ²h²/8. This allows twice that.
_EIGENVALUE_ERROR = 0.25


def check_resonance(matrices: ControlMatrices, reaction: Floats, conductivity: Floats, prefix: str) -> None:
    """Raise if an eigenvalue of D⁻¹K is zero to within its discretisation error. Collective."""
    equation, _, areas = matrices
    comm = equation.comm.tompi4py()
    mode = np.random.default_rng(comm.rank).standard_normal(len(areas))
    with Factorisation(equation, "general", prefix) as factors:
        try:
            for _ in range(_INVERSE_ITERATIONS):
                mode = factors.solve(areas * mode)
                eigenvalue = dot(comm, mode, areas * mode) ** -0.5
                mode *= eigenvalue
        except np.linalg.LinAlgError:
            eigenvalue = 0.0
    error = _EIGENVALUE_ERROR * dot(comm, (areas * mode) ** 2, reaction.clip(max=0) ** 2 / conductivity)
    if not eigenvalue > error:
        raise ValueError(
            "The state equation has no unique solution, as far as this mesh can tell: the negative reaction "
            f"leaves it an eigenvalue of size {eigenvalue:.2g}, within the discretisation error of zero. "
            "Change the reaction, or refine the mesh."
        )
