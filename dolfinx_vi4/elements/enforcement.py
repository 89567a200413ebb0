"""Where bounds hold: the argument ``enforce``."""

from dataclasses import replace

import numpy as np

from dolfinx_vi4.elements.bernstein import BernsteinSubspace
from dolfinx_vi4.elements.element import Element, Subspace


def supported_enforcement(element: Element, enforce: str | None) -> str | None:
    """``enforce`` if the element can honour it, or else the default."""
    return enforce if enforce in element._enforcements else None


def enforced(subspace: Subspace, enforce: str | None) -> Subspace:
    """A new subspace of an element, made to carry these bounds. It takes ``subspace`` over. Collective."""
    if enforce is not None and (not isinstance(enforce, str) or enforce not in Element._enforcements):
        subspace.destroy()
        raise ValueError(f'enforce must be None, "vertices", "nodes" or "everywhere", not {enforce!r}.')
    if enforce in (None, "vertices"):
        return subspace
    if subspace.dofs is None:
        subspace.destroy()
        raise ValueError(
            "Morley, Argyris and BognerFoxSchmit can enforce bounds at vertices only, since their other "
            f'unknowns are derivatives. For enforce="{enforce}", use element=C0IP(degree).'
        )
    if enforce == "everywhere" and subspace.carrier.ufl_element().degree > 1:
        return BernsteinSubspace(subspace)
    subspace.enforce = str(enforce)
    subspace.unknowns = replace(subspace.unknowns, is_bounded=np.ones(len(subspace.unknowns), bool))
    return subspace
