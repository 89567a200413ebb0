"""``entity_maps``, ``form_compiler_options`` and ``jit_options``, against DOLFINx's ``LinearProblem``."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, jit, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_vi4 as vi4
from cases import square
from cases.reductions import distance

DOMAIN = square(6)
CELLS = mesh.locate_entities(DOMAIN, 2, lambda x: x[0] < 0.51)
PART, CELL_MAP = mesh.create_submesh(DOMAIN, 2, CELLS)[:2]
ON_PART = ufl.Measure("dx", DOMAIN, subdomain_data=mesh.meshtags(DOMAIN, 2, CELLS, 1))(1)
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def forms(home=DOMAIN, degree=1):
    """With a reaction and a load whose coefficient lives on the other of the two meshes."""
    space = fem.functionspace(home, ("Lagrange", degree))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    k = fem.Function(fem.functionspace(PART if home is DOMAIN else DOMAIN, ("Lagrange", 1)))
    k.interpolate(lambda x: 5 + 40 * x[1])
    everywhere = ufl.dx(DOMAIN) if home is DOMAIN else ON_PART
    a = k * u * v * ON_PART + ufl.dot(ufl.grad(u), ufl.grad(v)) * everywhere
    return a + vi4.c0ip_form(u, v) if degree > 1 else a, k * k * v * ON_PART, k


def as_nonlinear(a, L, **options):
    u = fem.Function(L.arguments()[0].ufl_function_space())
    return vi4.NonlinearVIProblem(ufl.action(a, u) - L, u, **options)


def by_dolfinx(a, L, **options):
    return LinearProblem(a, L, petsc_options_prefix="linear_", petsc_options=LU, **options).solve()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("kind", "home", "degree"),
    [
        (vi4.VIProblem, DOMAIN, 1),
        pytest.param(vi4.VIProblem, DOMAIN, 2, marks=pytest.mark.slow),
        pytest.param(vi4.VIProblem, PART, 1, marks=pytest.mark.slow),
        pytest.param(as_nonlinear, DOMAIN, 1, marks=pytest.mark.slow),
        pytest.param(as_nonlinear, PART, 1, marks=pytest.mark.slow),
    ],
)
def test_a_coefficient_or_the_solution_may_live_on_a_submesh(kind, home, degree):
    a, L, k = forms(home, degree)
    problem = kind(a, L, entity_maps=[CELL_MAP])
    for _ in range(2):
        assert distance(problem.solve(), by_dolfinx(a, L, entity_maps=[CELL_MAP])) < 1e-6
        k.x.array[:] = np.sqrt(k.x.array)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "degree"), [(vi4.VIProblem, 2), (as_nonlinear, 1)])
def test_the_options_reach_every_form_that_is_compiled(kind, degree, monkeypatch):
    a, L, _ = forms(degree=degree)
    seen = []

    def recording(comm, form, form_compiler_options, jit_options, compile_form=jit.ffcx_jit):
        seen.append((form_compiler_options.get("epsilon"), jit_options))
        return compile_form(comm, form, form_compiler_options=form_compiler_options, jit_options=jit_options)

    monkeypatch.setattr(jit, "ffcx_jit", recording)
    options = {"epsilon": 1e-14}
    kind(a, L, entity_maps=[CELL_MAP], form_compiler_options=options, jit_options={"timeout": 77}).solve()
    assert len(seen) >= 3 and all(each == (1e-14, {"timeout": 77}) for each in seen)
    assert options == {"epsilon": 1e-14}


@pytest.mark.parametrize("kind", [vi4.VIProblem, as_nonlinear])
def test_what_the_compiler_would_refuse_or_ignore_is_named(kind):
    a, L, _ = forms()
    with pytest.raises(ValueError, match=r"more than one mesh.*entity_maps"):
        kind(a, L)
    with pytest.raises(TypeError, match="entity_maps must list"):
        kind(a, L, entity_maps={PART: CELLS})
    with pytest.raises(TypeError, match="jit_options must be a dictionary"):
        kind(a, L, jit_options="-O3")
    with pytest.raises(ValueError, match="whole matrix"):
        kind(a, L, form_compiler_options={"part": "diagonal"})
    with pytest.warns(UserWarning, match="FFCx ignores: quadrature_degree"):
        kind(a, L, entity_maps=[CELL_MAP], form_compiler_options={"quadrature_degree": 1})
