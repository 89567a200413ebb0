"""The settings with which a user's forms, and all that derive from them, are compiled."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from ffcx.options import FFCX_DEFAULT_OPTIONS

from dolfinx_vi4.parallel.collective import warn

type Compile = Callable[[ufl.Form], fem.Form]


class Compiler:
    """``dolfinx.fem.form``, with these of its arguments. Calls are collective."""

    def __init__(self, entity_maps: Any, form_compiler_options: Any, jit_options: Any) -> None:
        self._maps = [] if entity_maps is None else entity_maps
        self._maps = list(self._maps) if isinstance(self._maps, Iterable) else [self._maps]
        for each in self._maps:
            if not isinstance(each, EntityMap):
                kind = type(each).__name__
                raise TypeError(f"entity_maps must list EntityMaps, as create_submesh gives, not a {kind}.")
        self._options = _dictionary("form_compiler_options", form_compiler_options)
        self._jit_options = _dictionary("jit_options", jit_options)
        if self._options.get("part", "full") != "full":
            raise ValueError('form_compiler_options must leave "part" as "full": the whole matrix is needed.')
        if unknown := sorted(set(self._options) - set(FFCX_DEFAULT_OPTIONS)):
            warn(
                f"form_compiler_options has entries that FFCx ignores: {', '.join(unknown)}. A quadrature "
                'rule belongs to the measure, as in ufl.dx(metadata={"quadrature_degree": 2}).'
            )

    def __call__(self, form: ufl.Form) -> fem.Form:
        # DOLFINx writes to the dictionary of options.
        return fem.form(
            form,
            form_compiler_options=dict(self._options),
            jit_options=self._jit_options,
            entity_maps=self._maps,
        )

    def check_meshes(self, name: str, form: ufl.Form) -> None:
        """Refuse a form whose functions lie on other meshes than its integrals, if no map joins them."""
        functions = *form.arguments(), *form.coefficients()
        meshes = {each.ufl_function_space().ufl_domain() for each in functions} | set(form.ufl_domains())
        if len(meshes) > 1 and not self._maps:
            raise ValueError(
                f"{name} involves more than one mesh. For a submesh, pass the map that create_submesh "
                "returned in entity_maps. Otherwise interpolate the Function onto this mesh."
            )


def _dictionary(name: str, options: Any) -> dict[str, Any]:
    if not (options is None or isinstance(options, Mapping)):
        raise TypeError(f"{name} must be a dictionary from names to values, not {options!r}.")
    return dict(options or {})
