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
from numpy.polynomial.polynomial import polyval

from dolfinx_vi4.arrays import Floats, Ints, Mask

#: Moments that vary as r^(λ−1) with λ up to this are finite, but change by a tenth of their size within 1e-4
#: of the tip. No mesh follows them there.
ROUGHEST_REGULAR = 1.25
#: Below this λ a term is nearly a plane, whose slope changes a little with each halving of the distance.
GENTLE = 0.2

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
        core: If the exponent is ``GENTLE``, the 2×2 matrix S for which the term has the energy ½∇u·S∇u within
            any radius, given its slope at that radius. Else zero.
        stiffness: The rigidity for bending in the direction of that slope.
    """

    exponent: float
    takes_force: bool
    core: Floats = np.zeros((2, 2))
    stiffness: float = 0.0


@lru_cache(maxsize=4096)
def tip_of(sectors: tuple[Sector, ...], slack: float) -> Tip:
    """For sectors in anticlockwise order. An exponent within ``slack`` of 0 or 1 is that of a polynomial."""
    pieces, is_free, load = _divided(sectors)
    pencil, load = _assembled(pieces, is_free, load)
    slack = max(slack, _ROUNDING / min(piece.width for piece in pieces) ** 2)
    size = len(load)
    companion = np.eye(4 * size, k=size)
    companion[-size:] = -np.linalg.solve(pencil[4], np.hstack(list(pencil[:4])))
    exponents = np.linalg.eigvals(companion)

    is_one = np.abs(exponents - 1) <= slack
    rough = exponents.real[~is_one & (exponents.real > slack) & (exponents.real < ROUGHEST_REGULAR)]
    least = float(rough.min(initial=np.inf))
    is_held = any(ray.gives_value for sector in sectors for ray in (sector.first, sector.last))
    if is_one.any() and _resonates(pencil.sum(axis=0), load, sectors):
        least = min(least, 1.0)
    # A tip that is free to move always has λ = 1, for the force on it. If that is multiple, it has ln r.
    tip = Tip(least, bool(is_held or is_one.sum() < 2))
    if least >= GENTLE:
        return tip
    shape = np.zeros(len(is_free))
    shape[is_free] = np.linalg.svd(polyval(least, pencil))[2][-1]
    return _with_core(tip, pieces, shape)


def _resonates(matrix: Floats, load: Floats, sectors: tuple[Sector, ...]) -> bool:
    """Whether no r²g(θ) balances the applied moments and stress-free curvatures, so that ln r is needed."""
    size = max(
        max(abs(each.first.moment), abs(each.last.moment), *np.abs(_matrix(each) @ each.curvature))
        for each in sectors
    )
    dual = np.linalg.svd(matrix)[0][:, -1]
    return bool(abs(dual @ load) > _RESONANT * size * np.abs(dual).max())


class _Piece(NamedTuple):
    """One piece of the spline, with its functions at Gauss points, in the axes x and y.

    Attributes:
        slopes, curvatures: Those of r^(1+λ)g at r = 1, indexed (power of λ, component, point, function).
    """

    sector: Sector
    width: float
    unknowns: Ints
    weights: Floats
    slopes: Floats
    curvatures: Floats


def _divided(sectors: tuple[Sector, ...]) -> tuple[list[_Piece], Mask, Floats]:
    """The pieces, the unknowns that the supports leave free, and the load of the applied moments."""
    counts = [math.ceil(each.opening / _WIDEST * (1 if _is_isotropic(each) else 2)) for each in sectors]
    size = sum(counts) * (_DEGREE - 1) + 2 * len(sectors)
    pieces, load, is_free = [], np.zeros(size), np.zeros(size, bool)
    given, first = [], 0
    for sector, count in zip(sectors, counts, strict=True):
        # The value and slope on the first ray, each piece's bubbles and its end's value and slope, and so on.
        unknowns = first + np.arange(count * (_DEGREE - 1) + 2)
        first = unknowns[-1] + 1 if sector.last.is_boundary else unknowns[-2]
        if sector is sectors[-1] and not sector.last.is_boundary:
            unknowns[-2:] = 0, 1
        is_free[unknowns], width = True, sector.opening / count
        pieces += [
            _piece(sector, sector.start + k * width, width, unknowns[k * (_DEGREE - 1) :][: _DEGREE + 1])
            for k in range(count)
        ]
        sides = (sector.first, unknowns[:2], -1), (sector.last, unknowns[-2:], 1)
        for ray, (value, slope), outwards in sides:
            given += [value] * ray.gives_value + [slope] * ray.gives_slope
            load[slope] -= outwards * ray.moment
    is_free[given] = False
    return pieces, is_free, load


def _piece(sector: Sector, start: float, width: float, unknowns: Ints) -> _Piece:
    fractions, weights, table = _splines()
    scale = np.ones(_DEGREE + 1)
    scale[[1, -1]] = width
    g, dg, ddg = table * scale / width ** np.arange(3)[:, None, None]
    zero, c, s = np.zeros_like(g), np.cos(start + width * fractions), np.sin(start + width * fractions)
    slopes = np.einsum("ijq,pjqn->piqn", [[c, -s], [s, c]], [[g, dg], [g, zero]])
    turn = [[c * c, s * s, -c * s], [s * s, c * c, c * s], [2 * c * s, -2 * c * s, c * c - s * s]]
    curvatures = np.einsum("ijq,pjqn->piqn", turn, [[zero, g + ddg, zero], [g, g, 2 * dg], [g, zero, zero]])
    return _Piece(sector, width, unknowns, width * weights, slopes, curvatures)


def _assembled(pieces: list[_Piece], is_free: Mask, moments: Floats) -> tuple[Floats, Floats]:
    """The matrices of λ⁰ to λ⁴, and the load for λ = 1 with the stress-free curvatures in it."""
    pencil, load = np.zeros((5, len(is_free), len(is_free))), moments.copy()
    for sector, _, own, weights, _, curvatures in pieces:
        moments = np.einsum("ij,pjqn->piqn", _matrix(sector), curvatures) * weights[:, None]
        for test, trial in np.ndindex(3, 3):
            block = np.tensordot(curvatures[test], moments[trial], ((0, 1), (0, 1)))
            pencil[test + trial, own[:, None], own] += (-1) ** test * block
        load[own] += np.einsum("i,iqn->n", sector.curvature, moments[0] - moments[1] + moments[2])
    return pencil[:, is_free][:, :, is_free], load[is_free]


def _with_core(tip: Tip, pieces: list[_Piece], shape: Floats) -> Tip:
    """The energy within a radius is ½e r^2λ/2λ, with e = ∫κ·Cκ dθ, and the slope there is about r^λ d."""
    energy, slopes, weights = 0.0, [], np.concatenate([piece.weights for piece in pieces])
    for piece in pieces:
        own = shape[piece.unknowns]
        curvature = polyval(tip.exponent, piece.curvatures @ own)
        energy += (curvature * (_matrix(piece.sector) @ curvature)).sum(axis=0) @ piece.weights
        slopes.append(polyval(tip.exponent, piece.slopes @ own))
    mean = np.average(np.hstack(slopes), axis=1, weights=weights)
    spread = np.average(np.square(np.hstack(slopes).T - mean).sum(axis=1), weights=weights)
    # A soft sector between stiff ones also gives a small exponent, but its term is no plane.
    if spread > (2 * GENTLE) ** 2 * (mean @ mean):
        return tip
    x, y = direction = mean / np.hypot(*mean)
    along = np.array([x * x, y * y, 2 * x * y])
    return tip._replace(
        core=energy / (2 * tip.exponent * (mean @ mean)) * np.outer(direction, direction),
        stiffness=float(np.mean([along @ _matrix(piece.sector) @ along for piece in pieces])),
    )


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
