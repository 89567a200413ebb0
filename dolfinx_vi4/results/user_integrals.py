"""What the recovery of moments must know about a plate's ``extra_form``."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_vi4.arrays import Ints
from dolfinx_vi4.model.integrands import highest_derivative
from dolfinx_vi4.model.term import Term
from dolfinx_vi4.model.user_forms import UserForms


class UserIntegrals:
    """The integrals of the user's own terms.

    Attributes:
        may_apply_moments: Whether they may put a moment on an edge, so that M_nn is unknown on a free one.
        facets: The tagged inner edges over which they run, as a stiffening beam's do.
    """

    def __init__(self, terms: Sequence[Term], space: fem.FunctionSpace) -> None:
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        integrals = [
            integral
            for term in terms
            if isinstance(term, UserForms)
            for form in (term.bilinear_form(u, v), term.linear_form(v))
            if form is not None
            for integral in form.integrals()
        ]
        self.may_apply_moments = any(
            highest_derivative([integral]) >= (2 if integral.integral_type() == "cell" else 1)
            for integral in integrals
        )
        self.facets = np.concatenate([np.zeros(0, np.int32), *map(_tagged_inner_facets, integrals)])


def _tagged_inner_facets(integral: ufl.Integral) -> Ints:
    tags, wanted = integral.subdomain_data(), integral.subdomain_id()
    if integral.integral_type() != "interior_facet" or not hasattr(tags, "find") or isinstance(wanted, str):
        return np.zeros(0, np.int32)
    return np.concatenate([tags.find(tag) for tag in np.atleast_1d(wanted)])
