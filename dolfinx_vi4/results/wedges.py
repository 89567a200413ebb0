"""Williams's exponents, for any wedge of a plate: any supports on its rays, and any material between them.

Near the tip, the deflection is a sum of terms r^(1+λ) g(θ), whose moments vary as r^(λ−1). In polar axes such
a term has the curvatures r^(λ−1) κ(g; λ), with

    κ_rr = λ(1 + λ)g,    κ_θθ = (1 + λ)g + g″,    2κ_rθ = 2λg′.

It is in equilibrium if ∫κ(h; −λ)·Cκ(g; λ) dθ = 0 for every h that the supports allow. With g a C1 spline,
that is a small eigenvalue problem of degree four in λ. Free and hinged edges need no formula of their own.
"""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre, Polynomial

from dolfinx_vi4.arrays import Floats

#: Moments that vary as r^(λ−1) with λ up to this are finite, but change by a tenth of their size within 1e-4
#: of the tip. No mesh follows them there.
ROUGHEST_REGULAR = 1.25

# The splines have this degree, on pieces of at most this angle. An anisotropic material gets half of it.
_DEGREE, _WIDEST = 9, np.pi / 2 + 1e-3
# Rounding moves a double eigenvalue by about this, over the squared angle of the narrowest piece.
_ROUNDING = 3e-5
# Loads with less than this share in resonance have none.
_RESONANT = 1e-2


class Ray(NamedTuple):
    """What holds on one side of a sector. ``moment`` is applied to it, with the sign of an ``EdgeMoment``."""

    gives_value: bool
    gives_slope: bool
    is_boundary: bool
    moment: float = 0.0


class Sector(NamedTuple):
    """One material, from the ray ``first`` at the angle ``start``, anticlockwise to ``last``.

    Attributes:
        moduli: The nine entries of C, for the curvatures κ_xx, κ_yy and 2κ_xy.
        curvature: Those three of the stress-free curvature.
    """

    start: float
    opening: float
    first: Ray
    last: Ray
    moduli: tuple[float, ...]
    curvature: tuple[float, ...] = (0.0, 0.0, 0.0)


class Tip(NamedTuple):
    """How the moments behave at the tip of a wedge.

    Attributes:
        exponent: The least real part of a λ, if that is below ``ROUGHEST_REGULAR``, and else infinity. It
            is 1 if the moments grow as ln r.
        takes_force: Whether a force on the tip leaves them finite, as it does on a free corner.
    """

    exponent: float
    takes_force: bool


@lru_cache(maxsize=4096)
def tip_of(sectors: tuple[Sector, ...], slack: float) -> Tip:
    """For sectors in anticlockwise order. An exponent within ``slack`` of 0 or 1 is that of a polynomial."""
    pencil, load, narrowest = _assembled(sectors)
    slack = max(slack, _ROUNDING / narrowest**2)
    size = len(load)
    companion = np.eye(4 * size, k=size)
    companion[-size:] = -np.linalg.solve(pencil[4], np.hstack(list(pencil[:4])))
    exponents = np.linalg.eigvals(companion)

    is_one = np.abs(exponents - 1) <= slack
    rough = exponents.real[~is_one & (exponents.real > slack) & (exponents.real < ROUGHEST_REGULAR)]
    least = rough.min(initial=np.inf)
    is_held = any(ray.gives_value for sector in sectors for ray in (sector.first, sector.last))
    if is_one.any() and _resonates(pencil.sum(axis=0), load, sectors):
        least = min(least, 1.0)
    # A tip that is free to move always has λ = 1, for the force on it. If that is multiple, it has ln r.
    return Tip(float(least), bool(is_held or is_one.sum() < 2))


def _resonates(matrix: Floats, load: Floats, sectors: tuple[Sector, ...]) -> bool:
    """Whether no r²g(θ) balances the applied moments and stress-free curvatures, so that ln r is needed."""
    size = max(
        max(abs(each.first.moment), abs(each.last.moment), *np.abs(_matrix(each) @ each.curvature))
        for each in sectors
    )
    dual = np.linalg.svd(matrix)[0][:, -1]
    return bool(abs(dual @ load) > _RESONANT * size * np.abs(dual).max())


def _assembled(sectors: tuple[Sector, ...]) -> tuple[Floats, Floats, float]:
    """The matrices of λ⁰ to λ⁴ and the load for λ = 1, on the free unknowns; and the least piece's angle."""
    counts = [math.ceil(each.opening / _WIDEST * (1 if _is_isotropic(each) else 2)) for each in sectors]
    size = sum(counts) * (_DEGREE - 1) + 2 * len(sectors)
    pencil, load, is_free = np.zeros((5, size, size)), np.zeros(size), np.zeros(size, bool)
    given, first = [], 0
    for sector, count in zip(sectors, counts, strict=True):
        # The value and slope on the first ray, each piece's bubbles and its end's value and slope, and so on.
        unknowns = first + np.arange(count * (_DEGREE - 1) + 2)
        first = unknowns[-1] + 1 if sector.last.is_boundary else unknowns[-2]
        if sector is sectors[-1] and not sector.last.is_boundary:
            unknowns[-2:] = 0, 1
        for piece in range(count):
            own = unknowns[piece * (_DEGREE - 1) :][: _DEGREE + 1]
            width = sector.opening / count
            blocks, stress_free = _piece(sector, sector.start + piece * width, width)
            pencil[:, own[:, None], own] += blocks
            load[own] += stress_free
        is_free[unknowns] = True
        for ray, (value, slope), outwards in (
            (sector.first, unknowns[:2], -1),
            (sector.last, unknowns[-2:], 1),
        ):
            given += [value] * ray.gives_value + [slope] * ray.gives_slope
            load[slope] -= outwards * ray.moment
    is_free[given] = False
    narrowest = min(each.opening / count for each, count in zip(sectors, counts, strict=True))
    return pencil[:, is_free][:, :, is_free], load[is_free], narrowest


def _piece(sector: Sector, start: float, width: float) -> tuple[Floats, Floats]:
    """The five matrices of one piece, and the load of its stress-free curvature."""
    fractions, weights, table = _splines()
    scale = np.ones(_DEGREE + 1)
    scale[[1, -1]] = width
    g, dg, ddg = table * scale / width ** np.arange(3)[:, None, None]
    zero = np.zeros_like(g)
    # κ(g; λ), indexed (power of λ, component, point, function).
    polar = np.array([[zero, g + ddg, zero], [g, g, 2 * dg], [g, zero, zero]])
    c, s = np.cos(start + width * fractions), np.sin(start + width * fractions)
    turn = np.array([[c * c, s * s, -c * s], [s * s, c * c, c * s], [2 * c * s, -2 * c * s, c * c - s * s]])
    curvatures = np.einsum("ijq,pjqn->piqn", turn, polar)
    moments = np.einsum("ij,pjqn->piqn", _matrix(sector), curvatures) * (width * weights)[:, None]
    blocks = np.zeros((5, _DEGREE + 1, _DEGREE + 1))
    for test, trial in np.ndindex(3, 3):
        blocks[test + trial] += (-1) ** test * np.tensordot(
            curvatures[test], moments[trial], ((0, 1), (0, 1))
        )
    return blocks, np.einsum("i,iqn->n", sector.curvature, moments[0] - moments[1] + moments[2])


@cache
def _splines() -> tuple[Floats, Floats, Floats]:
    """Gauss points and weights on (0, 1), and the basis with two derivatives: (derivative, point, function).

    Hermite's cubics for the two ends come first and last. The functions between them vanish at both ends.
    """
    points, weights = np.polynomial.legendre.leggauss(_DEGREE + 5)
    cubics = [Polynomial(each) for each in ([1, 0, -3, 2], [0, 1, -2, 1], [0, 0, 3, -2], [0, 0, -1, 1])]
    bubbles = [10 * Legendre.basis(k, [0, 1]).integ(2, lbnd=0) for k in range(2, _DEGREE - 1)]
    fractions, functions = (points + 1) / 2, [*cubics[:2], *bubbles, *cubics[2:]]
    table = np.array([[each.deriv(order)(fractions) for each in functions] for order in range(3)])
    return fractions, weights / 2, table.swapaxes(1, 2)


def _matrix(sector: Sector) -> Floats:
    return np.reshape(sector.moduli, (3, 3))


def _is_isotropic(sector: Sector) -> bool:
    (d11, d12, d16), (_, d22, d26), (*_, d66) = _matrix(sector)
    return max(abs(d11 - d22), abs(d11 - d12 - 2 * d66), abs(d16), abs(d26)) <= 1e-5 * d11
