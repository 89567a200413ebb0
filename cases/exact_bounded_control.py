"""Two control problems with closed-form solutions, in which bounds on the state and the control are active.

On (−1, 1)², with y ≤ 0 and u ≤ 1: the unclipped control is v = (25/9)(10r − 3)(1 − r)² on 0.3 < r < 1 and
zero elsewhere. The control u = min(v, 1) is at its bound for 0.4 ≤ r ≤ 0.7, and y = 0 for r ≤ 0.3.
The L-shaped example adds the singular function of its corner, so its state is not in H².
"""

import basix
import numpy as np

import dolfinx_vi4 as vi4
from cases.meshes import COMM, l_shape, square
from dolfinx_vi4.mesh.cells import basis_values, determinants, jacobians, owned_cells, positions

BETA = 0.01
_LOGARITHMS = [0.0, -0.090875, 0.059643518518519, -0.04675, -0.27823148148148]
_LEVELS = [0.0, -0.19322144525979, 0.092825673295889, -0.1666165962411, -0.13961042340159]
_P = np.polynomial.Polynomial([0, 0, 25 / 12, -400 / 81, 575 / 144, -10 / 9])
_R = np.polynomial.Polynomial([0, 1])
_V = 25 / 9 * (10 * _R - 3) * (1 - _R) ** 2
_POLYNOMIALS = [0 * _R, _P, -(_R**2) / 4, _P, 0 * _R]


def _radius(x):
    return np.hypot(x[0], x[1]).clip(min=1e-9)


def _on_ring(r, values):
    return np.where((r > 0.3) & (r < 1), values, 0.0)


def _radial(r, order):
    """The state or its first derivative in r."""
    values, pieces = np.empty(r.shape), np.searchsorted([0.3, 0.4, 0.7, 1], r)
    for piece, (polynomial, logarithm, level) in enumerate(
        zip(_POLYNOMIALS, _LOGARITHMS, _LEVELS, strict=True)
    ):
        s = r[pieces == piece]
        values[pieces == piece] = polynomial.deriv(order)(s) + (
            logarithm / s if order else logarithm * np.log(s) + level
        )
    return values


def state(x):
    return _radial(_radius(x), 0)


def control(x):
    r = _radius(x)
    return _on_ring(r, _V(r).clip(max=1))


def square_problem(n, cell="triangle", velocity=None, reaction=0, neumann=None, beta=BETA):
    """``neumann`` may name edges of the sides x = ±1 and y = ±1."""

    def along_flow(x):
        return 0 if velocity is None else (velocity[0] * x[0] + velocity[1] * x[1]) / _radius(x)

    def source(x):
        return along_flow(x) * _radial(_radius(x), 1) + reaction * state(x)

    def target(x):
        r = _radius(x)
        return _target(x, beta) - beta * _on_ring(r, along_flow(x) * _V.deriv()(r) - reaction * _V(r))

    return vi4.ControlProblem(
        square(n, cell, low=-1, high=1),
        target if velocity or reaction else lambda x: _target(x, beta),
        beta=beta,
        upper=0,
        control_upper=1,
        source=source if velocity or reaction else 0,
        velocity=velocity,
        reaction=reaction,
        boundary_value=state,
        neumann=neumann,
        flux=0 if neumann is None else lambda x: _LOGARITHMS[-1] / _radius(x) ** 2,
    )


def _target(x, beta):
    r = _radius(x)
    return state(x) - beta * _on_ring(r, _V.deriv(2)(r) + _V.deriv()(r) / r) + (r < 0.3)


def _centred(x):
    return np.array([x[0] + 1, x[1] - 1])


def _angle(x):
    return (np.arctan2(x[1], x[0]) + np.pi / 4) % (2 * np.pi) - np.pi / 4


def _singular(x):
    return np.hypot(x[0], x[1]) ** (2 / 3) * np.sin(2 * _angle(x) / 3)


def _bubble(x):
    return (4 - x[0] ** 2) * (4 - x[1] ** 2) * _singular(x) / 16


def l_state(x):
    return state(_centred(x)) + _singular(x)


def l_control(x):
    return control(_centred(x)) + _bubble(x)


def l_problem(n, comm=COMM):
    """On (−2, 2)² without its lower right quarter, from n × n squares."""

    def target(x):
        r, third = _radius(x), _angle(x) / 3
        mixed = x[0] * (4 - x[1] ** 2) * np.sin(third) - x[1] * (4 - x[0] ** 2) * np.cos(third)
        laplacian = -(8 - r**2) * _singular(x) / 8 + r ** (-1 / 3) / 6 * mixed
        return _target(_centred(x), BETA) + _singular(x) - BETA * laplacian

    return vi4.ControlProblem(
        l_shape(n, half_side=2, comm=comm),
        target,
        beta=BETA,
        upper=_singular,
        control_upper=lambda x: 1 + _bubble(x),
        source=lambda x: -_bubble(x),
        boundary_value=l_state,
    )


def relative_error(function, exact):
    """In L², by quadrature."""
    space = function.function_space
    mesh, cells = space.mesh, owned_cells(space.mesh)
    points, weights = basix.make_quadrature(mesh.basix_cell(), 8)
    values = function.x.array[space.dofmap.list[cells]] @ basis_values(space.element.basix_element, points).T
    wanted = exact(positions(mesh, points, cells))
    weights = weights * np.abs(determinants(jacobians(mesh, points, cells)))
    error, size = (mesh.comm.allreduce(np.sum(weights * each**2)) for each in (values - wanted, wanted))
    return np.sqrt(error / size)
