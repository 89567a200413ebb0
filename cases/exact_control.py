"""A state-constrained control problem on (−4, 4)² with a closed-form solution: β = 1 and y ≤ r² − 1.

The state is r² − 1 on the unit disc, v + (1 − φ)w up to r = 3 and w beyond, where v and φ are polynomials in
r and w is an eigenfunction of the Laplacian. The multiplier has density 2 on the disc and 42 on its rim.
"""

import numpy as np
from numpy.polynomial import Polynomial

import dolfinx_vi4 as vi4

LOW, HIGH = -4.0, 4.0
CONTACT_FORCE = -86 * np.pi

_K = np.pi / 8
_R = Polynomial([2.0, 1.0], domain=[1, 3])
_T = (_R - 1) / 2
_V = (_R**2 - 1) * (1 - _T) ** 4 + (_R - 1) ** 2 * (_R - 3) ** 4 / 4
_BLEND = 1 - (1 + 4 * _T + 10 * _T**2 + 20 * _T**3) * (1 - _T) ** 4


def problem(domain, element=None):
    return vi4.ControlProblem(domain, target, beta=1, upper=obstacle, element=element)


def obstacle(x):
    return x[0] ** 2 + x[1] ** 2 - 1


def state(x):
    return _pieces(x, obstacle(x), 0)


def control(x):
    return -_pieces(x, 4.0, 1)


def target(x):
    return _pieces(x, 2.0, 2) + state(x)


def _pieces(x, on_disc, power):
    """Δ^power of the state outside the unit disc."""
    radius = np.hypot(x[0], x[1])
    r = radius.clip(1, 3)
    cx, cy, sx, sy = np.cos(_K * x[0]), np.cos(_K * x[1]), np.sin(_K * x[0]), np.sin(_K * x[1])
    w, eigenvalue = 2 * cx * cy, -2 * _K**2
    w_r = -2 * _K * (x[0] * sx * cy + x[1] * cx * sy) / r
    w_rr = _K**2 * (4 * x[0] * x[1] * sx * sy / r**2 - w)
    v, (b, b_r, b_rr) = _radial_laplacians(_V, r), (_BLEND.deriv(k)(r) for k in range(3))
    _, laplace_b, bilaplace_b = _radial_laplacians(_BLEND, r)
    laplace_b_r = _BLEND.deriv(3)(r) + b_rr / r - b_r / r**2
    hessians = b_rr * w_rr + b_r / r * (eigenvalue * w - w_rr)
    product = [
        b * w,
        (laplace_b + eigenvalue * b) * w + 2 * b_r * w_r,
        (bilaplace_b + 2 * eigenvalue * laplace_b + eigenvalue**2 * b) * w
        + 4 * (laplace_b_r + eigenvalue * b_r) * w_r
        + 4 * hessians,
    ]
    return np.where(
        radius <= 1, on_disc, np.where(radius < 3, v[power] + product[power], eigenvalue**power * w)
    )


def _radial_laplacians(f, r):
    f0, f1, f2, f3, f4 = (f.deriv(k)(r) for k in range(5))
    return f0, f2 + f1 / r, f4 + 2 * f3 / r - f2 / r**2 + f1 / r**3
