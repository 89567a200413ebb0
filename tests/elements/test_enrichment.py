"""The enriching operator E_h."""

import numpy as np
import pytest
from dolfinx import fem

import dolfinx_vi4 as vi4
from cases import COMM, dome, largest, perturbed_square, square
from cases.calculus import Edges, Polynomial, at_vertices, inside, norm
from cases.elements import ELEMENTS, Frame, distorted, second_order
from cases.internals import discrete_of

nonconforming = pytest.mark.parametrize("name", ["P2", "P3", "Q2", "Morley"])


def enriched(name, domain, supports, fill):
    """A member of the element's space whose unknowns ``fill`` gives, and its image."""
    problem = vi4.PlateProblem(domain, supports=supports, element=ELEMENTS[name])
    subspace, v = discrete_of(problem).subspace, problem.u
    values = subspace.extend(fill(subspace)) + subspace.lift()
    v.x.array[: len(values)] = values
    v.x.scatter_forward()
    return v, problem.enrich(v)


def noise(subspace):
    return np.random.default_rng(COMM.rank).standard_normal(len(subspace.unknowns))


def interpolant(shape):
    def fill(subspace):
        u = fem.Function(subspace.carrier)
        u.interpolate(shape)
        return subspace.sample(u)

    return fill


@pytest.mark.key
@nonconforming
def test_the_image_is_c1_keeps_vertex_values_and_meets_the_supports(name):
    frame, shape = Frame() if name == "Q2" else Frame(angle=0.4, shear=0.7), Polynomial(3)
    supports = [frame.clamped_to(shape, frame.line(0, 0)), vi4.SimplySupported(frame.line(1, 0, 1), shape)]
    v, image = enriched(name, frame.place(distorted(name, 5)), supports, noise)
    edges = Edges(image)
    x, size = edges.first.x, largest(edges.first.gradient)
    assert largest(edges.first.gradient - edges.second.gradient) < 1e-12 * size
    assert largest(at_vertices(image).value - at_vertices(v).value) < 1e-13
    clamped, hinged = (support.where(x).all(axis=1) for support in supports)
    assert largest((edges.first.value - shape(x))[clamped | hinged]) < 1e-12
    assert largest((edges.slope - (shape.gradient(x) * edges.normal).sum(axis=0))[clamped]) < 1e-12 * size


@pytest.mark.parallel
@pytest.mark.parametrize(("name", "degree"), [("P2", 2), ("P3", 3), ("Q2", 2), ("Morley", 2)])
def test_polynomials_are_kept(name, degree):
    shape = Polynomial(degree)
    _, image = enriched(name, distorted(name, 4), [Frame().clamped_to(shape)], interpolant(shape))
    assert largest(inside(image).value - shape(inside(image).x)) < 1e-12


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["Argyris", "BFS"])
def test_identity_on_conforming_elements(name):
    v, image = enriched(name, distorted(name, 4), [vi4.SimplySupported(value=dome)], noise)
    assert image is not v
    assert largest(image.x.array - v.x.array) < 1e-11


def mesh_norm(v, clamped):
    """‖v‖_h: the cells' second derivatives and Σ |e|⁻¹‖[∂ₙv]‖², with the edges of a clamped boundary."""
    domain, edges = v.function_space.mesh, Edges(v)
    kinks = ((edges.first.gradient - edges.second.gradient) * edges.normal).sum(axis=0)
    kinks += edges.slope * (clamped & edges.on_boundary[:, None])
    return np.sqrt(norm(domain, inside(v).hessian) ** 2 + COMM.allreduce((kinks**2 @ edges.weights).sum()))


@pytest.mark.study
@nonconforming
@pytest.mark.parametrize(
    ("support", "fill"),
    [
        (vi4.Clamped(), noise),
        (vi4.SimplySupported(), noise),
        (vi4.Clamped(), interpolant(lambda x: np.prod(np.sin(np.pi * x[:2]) ** 2, axis=0))),
    ],
    ids=["random-clamped", "random-hinged", "smooth"],
)
def test_the_constant_of_the_bound_does_not_grow(name, support, fill):
    constants = []
    for n in (8, 16, 32, 64):
        domain = square(n, "quadrilateral") if name == "Q2" else perturbed_square(n)
        v, image = enriched(name, domain, [support], fill)
        before, after = inside(v), inside(image)
        terms = n**2 * (before.value - after.value), n * (before.gradient - after.gradient), after.hessian
        constants.append(
            sum(norm(domain, term) for term in terms) / mesh_norm(v, isinstance(support, vi4.Clamped))
        )
    assert max(constants[1:]) < 1.1 * constants[0]
    assert max(constants) < 4


@pytest.mark.parallel
def test_the_solution_is_enriched_with_the_present_data():
    domain = perturbed_square(6)
    level = fem.Constant(domain, 0.0)
    problem = vi4.PlateProblem(
        domain, 1e3, upper=0.5, supports=[vi4.Clamped(value=level)], element=vi4.Morley()
    )
    for level.value in (0.1, 0.2):
        problem.solve()
        image = problem.enrich()
        edges = Edges(image)
        assert largest(edges.first.value[edges.on_boundary] - level.value) < 1e-13
        assert largest(image.x.array[image.function_space.dofmap.list[:, :3]]) == 0.5


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("build", "found"),
    [
        (lambda: perturbed_square(3, cell="quadrilateral"), "general quadrilaterals"),
        (lambda: second_order("P2", 0.1), "curved cells"),
    ],
)
def test_meshes_with_no_conforming_space_are_refused(build, found):
    problem = vi4.PlateProblem(build())
    with pytest.raises(ValueError, match=f"no C1 space .* {found}"):
        problem.enrich(problem.u)


def test_functions_of_other_spaces_are_refused():
    domain = square(2)
    problem = vi4.PlateProblem(domain, element=vi4.Morley())
    for space in (fem.functionspace(domain, ("Lagrange", 2)), fem.functionspace(square(2), ("DG", 2))):
        with pytest.raises(ValueError, match="space of the problem's solution"):
            problem.enrich(fem.Function(space))
    with pytest.raises(TypeError, match="must be a Function"):
        problem.enrich(dome)
