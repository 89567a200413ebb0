"""What the pictures show, against closed forms."""

import itertools
import sys

import matplotlib
import numpy as np
import pytest
from dolfinx import fem
from matplotlib.image import imread

import dolfinx_vi4 as vi4
from cases import COMM, P2, dome, owned, paper_control, paper_plate, square, total
from cases.exact_solutions import EXAMPLES
from cases.meshes import disc, l_shape, line
from dolfinx_vi4.adaptivity.adaptation import AdaptiveStep
from dolfinx_vi4.io.raster import Raster
from mesh_files import MESHES, written

pytestmark = pytest.mark.parallel


def pixel_centres(low, high, shape):
    rows, columns = np.indices(shape) + 0.5
    return low[0] + (high[0] - low[0]) * columns / shape[1], low[1] + (high[1] - low[1]) * rows / shape[0]


@pytest.mark.study
@pytest.mark.parametrize("name", ["cubic_4.1_binary", "quadrilaterals_9_4.1_binary"])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-6, 1)])
def test_raster_of_curved_cells_with_a_hole(name, scale, shift):
    domain = vi4.read_mesh(MESHES / f"{name}.msh").mesh
    function = fem.Function(fem.functionspace(domain, ("Lagrange", 3)))
    function.interpolate(lambda x: x[0] - 3 * x[1])
    domain.geometry.x[:, :2] = scale * domain.geometry.x[:, :2] + shift
    raster = Raster(domain)
    image, outline = raster.image(function), (raster.outline() - shift) / scale
    if COMM.rank == 0:
        x, y = pixel_centres((0, 0), (2, 1), image.shape)
        radius = np.hypot(x - 0.5, y - 0.5)
        assert np.isnan(image[radius < 0.198]).all()
        assert np.abs(image - (x - 3 * y))[radius > 0.202].max() < 1e-7
        assert np.linalg.norm(np.diff(outline, axis=1), axis=2).sum() == pytest.approx(6 + 0.4 * np.pi, 1e-3)


def test_solution_and_contact_set(tmp_path):
    problem = paper_plate(square(32))
    problem.solve(vi4.ActiveSet())
    figure = vi4.plot_solution(problem, tmp_path / "new folder" / "plate.png")
    assert imread(tmp_path / "new folder" / "plate.png").std() > 0.1
    assert (figure is None) == (COMM.rank > 0)
    touching = total(problem.contact_set), problem.contact_area
    assert touching[0] == 47  # the count of an independent program
    if figure is not None:
        image = figure.axes[0].images[0].get_array()
        assert not np.ma.is_masked(image)
        assert image.max() == pytest.approx(0.5, abs=1e-3)
        rim = figure.axes[1].collections[-1]
        x, y = np.mean(rim.get_segments(), axis=1).T
        at_rim = image[(y * image.shape[0]).astype(int), (x * image.shape[1]).astype(int)]
        assert at_rim.data == pytest.approx(dome([x, y]), abs=1e-3)
        assert f"on the upper bound: area {touching[1]:.3g}, total force -160.6" in legend(figure)
        assert [text.get_text() for text in figure.axes[0].texts] == ["peak 0.5"]


def number_in(figure, start):
    (entry,) = (text for text in legend(figure) if text.startswith(start))
    return float(entry.split("force ")[1].split()[0].rstrip(","))


@pytest.mark.slow
@pytest.mark.parametrize("is_adapted", [False, True])
def test_a_round_set_is_round_and_shows_its_forces_per_area_and_per_length(is_adapted, tmp_path):
    """The closed form has the load on a disc of radius 0.4697, and 610.5 more on its rim."""
    plate = EXAMPLES["C"].coarse().adapt(1e-2) if is_adapted else EXAMPLES["C"].problem(disc(24))
    plate.solve()
    figure = vi4.plot_solution(plate, tmp_path / "a.png")
    if figure is not None:
        rim = figure.axes[1].collections[-1]
        assert np.linalg.norm(np.vstack(rim.get_segments()), axis=1) == pytest.approx(0.4697, abs=0.015)
        per_length = number_in(figure, "widest") * np.array(rim.get_linewidths()) / max(rim.get_linewidths())
        assert per_length == pytest.approx(610.5 / (2 * np.pi * 0.4697), rel=0.25)
        assert number_in(figure, "darkest") == pytest.approx(1000, rel=0.25)


@pytest.mark.slow
def test_contact_on_a_ring_is_a_line_and_at_a_point_a_dot(tmp_path):
    ring = vi4.PlateProblem(disc(20), lower=lambda x: 1 - 40 * (x[0] ** 2 + x[1] ** 2 - 0.2) ** 2)
    point = vi4.PlateProblem(ring.mesh, -100, lower=-1)
    ring.solve(), point.solve()
    on_ring, at_point = (vi4.plot_solution(each, tmp_path / "a.png") for each in (ring, point))
    force = total(ring.contact_force)
    if COMM.rank == 0:
        radii = np.linalg.norm(np.vstack(on_ring.axes[1].collections[-1].get_segments()), axis=1)
        assert number_in(on_ring, "widest") == pytest.approx(force / (2 * np.pi * radii.mean()), rel=0.1)
        assert number_in(at_point, "largest") == pytest.approx(16 * np.pi * (100 / 64 - 1), rel=0.1)
        assert not any("per " in text for text in legend(at_point))


@pytest.mark.slow
def test_with_no_obstacle_there_is_one_panel_with_its_singular_points(tmp_path):
    plate = vi4.PlateProblem(l_shape(8), point_loads=[((-0.4, 0.3), 1)])
    plate.solve()
    figure = vi4.plot_solution(plate, tmp_path / "a.png")
    if figure is not None:
        assert [axes.get_title() for axes in figure.axes] == ["Deflection", ""]  # and its colour bar
        drawn = {each.get_label(): each.get_xydata() for each in figure.axes[0].lines}
        assert np.array(sorted(drawn["singular point"].tolist())) == pytest.approx(
            np.array([[-0.4, 0.3], [0, 0]])
        )


@pytest.mark.slow
def test_the_coordinates_of_a_tiny_plate_do_not_overlap(tmp_path):
    plate = vi4.PlateProblem(l_shape(4, half_side=2e-4), 1)
    plate.solve()
    figure = vi4.plot_solution(plate, tmp_path / "a.png")
    if figure is not None:
        figure.draw_without_rendering()
        boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
        assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.slow
def test_supports_loads_a_foundation_and_a_named_result(tmp_path):
    """The supports tilt the plate to u = x − ¼, and nothing else is strong enough to bend it."""

    def tilt(x):
        return x[0] - 0.25

    supports = [vi4.Clamped(line(0, 0), tilt, -1), vi4.SimplySupported(line(0, 0.5), tilt)]
    problem = vi4.PlateProblem(
        square(4),
        supports=[*supports, vi4.PointSupport((0.9, 0.3), tilt)],
        loads=[vi4.PatchLoad([(0.1, 0.1), (0.3, 0.1), (0.1, 0.4)], 1e-6)],
        foundation=vi4.Winkler(1e-6, tensionless=True),
    )
    problem.solve(vi4.ActiveSet())
    figure = vi4.plot_solution(problem, tmp_path / "a.png", "foundation_pressure")
    if figure is not None:
        image = figure.axes[0].images[0].get_array()
        x, _ = pixel_centres((0, 0), (1, 1), image.shape)
        assert np.abs(image - 1e-6 * np.maximum(0.25 - x, 0)).max() < 1e-10
        drawn = {each.get_label(): each.get_xydata() for each in figure.axes[1].lines}
        assert list(drawn) == ["clamped", "simply supported", "patch load", "point support", "singular point"]
        inner = drawn["simply supported"][:-1]
        assert (inner[:, 0], np.abs(np.diff(inner[:, 1])).sum()) == (pytest.approx(0.5), pytest.approx(1))
        assert drawn["point support"].tolist() == [[0.9, 0.3]]
        assert legend(figure)[-1] == "on the foundation: 25% of the area"


def test_a_slender_beam_on_a_resting_support(tmp_path):
    """A propped cantilever puts 3/8 of its load on the prop."""
    domain = square(8)
    domain.geometry.x[:, 1] /= 20
    supports = [vi4.Clamped(line(0, 0)), vi4.Resting(line(0, 1))]
    problem = vi4.PlateProblem(domain, -160, supports=supports, element=vi4.C0IP(3), enforce="nodes")
    problem.solve(vi4.ActiveSet())
    figure = vi4.plot_solution(problem, tmp_path / "a.png")
    if figure is not None:
        assert (figure.axes[0].get_ylabel(), figure.axes[0].get_aspect()) == (
            "y (stretched)",
            pytest.approx(2),
        )
        assert legend(figure)[:-1] == [
            "clamped",
            "resting",
            "on a resting support: total force 3",
        ]


@pytest.mark.slow
@pytest.mark.key
def test_an_adapted_mesh_and_a_function_of_it(tmp_path):
    coarse = vi4.PlateProblem(square(2), 1)
    fine = coarse.adapt(0.05)
    stress = fine.von_mises(0.1)
    figure, (centre,) = vi4.plot_solution(fine, tmp_path / "a.png", stress), vi4.evaluate(stress, (0.5, 0.5))
    if figure is not None:
        assert figure.axes[0].get_title() == "Von Mises stress"
        assert figure.axes[0].images[0].get_array()[450, 450] == pytest.approx(centre, rel=1e-2)
        assert (
            len(figure.axes[1].collections[1].get_segments()) == fine.mesh.topology.index_map(1).size_global
        )
    coarse.solve()
    with pytest.raises(ValueError, match="another mesh"):
        vi4.plot_solution(coarse, tmp_path / "a.png", stress)


@pytest.mark.slow
def test_a_control_problem_shows_both_active_sets(tmp_path):
    problem = paper_control(square(12), element=None, control_upper=40)
    problem.solve()
    figure = vi4.plot_solution(problem, tmp_path / "a.png")
    at_bound = COMM.allreduce(np.count_nonzero(np.isclose(owned(problem.control), 40, rtol=1e-4)))
    if figure is not None:
        titles = [axes.get_title() for axes in figure.axes[:4]]
        assert titles == ["State", "Active set of the state", "Control", "Active set of the control"]
        assert len(figure.axes[3].collections[-1].get_offsets()) == at_bound > 0


@pytest.mark.slow
@pytest.mark.key
def test_a_flat_solution_on_fewer_cells_than_ranks(tmp_path):
    problem = vi4.PlateProblem(square(1), lower=-1, element=P2)
    problem.solve(vi4.ActiveSet())
    figure = vi4.plot_solution(problem, tmp_path / "flat.svg")
    assert b"<svg" in (tmp_path / "flat.svg").read_bytes()
    assert figure is None or figure.axes[1].get_title() == "Contact set: empty"
    with pytest.raises(FileExistsError):
        vi4.plot_solution(problem, written(tmp_path / "file", b"") / "flat.png")


def report(energies, converged=True):
    return vi4.Report(converged, len(energies) - 1, energies[-1], tuple(energies), 0.0, {})


def test_convergence(tmp_path):
    reports = {"fast": report([0, -3, -3.9, -4]), "stalled": report([0, -1, -2], converged=False)}
    own = vi4.plot_convergence(reports, tmp_path / "own.png")
    given = vi4.plot_convergence(reports, tmp_path / "given.png", minimum=-4)
    if COMM.rank == 0:
        assert own.axes[0].lines[0].get_ydata() == pytest.approx([1, 0.25, 0.025])
        assert own.axes[0].get_legend_handles_labels()[1] == ["fast", "stalled (not converged)"]
        assert given.axes[0].lines[1].get_ydata() == pytest.approx([1, 0.75, 0.5])
        (arrival,) = own.axes[0].lines[2:]
        assert arrival.get_xydata().tolist()[1] == [3, own.axes[0].get_ylim()[0]]
        assert imread(tmp_path / "own.png").std() > 0.05


@pytest.mark.study
@pytest.mark.parametrize("label", [r"$\nope$", "$5 or $6", "_first", "$1"])
def test_labels_are_drawn_as_they_are_written(label, tmp_path):
    history = tuple(AdaptiveStep(4**k, 8.0**-k, 0.1) for k in range(1, 6))
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        vi4.plot_convergence({label: report([0, -3, -4])}, tmp_path / "a.svg")
    figure = vi4.plot_convergence({label: history}, tmp_path / "b.svg")
    if figure is not None:
        assert f">{label}</text>" in (tmp_path / "a.svg").read_text()
        assert len(figure.axes[0].get_legend().get_texts()) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The solution passes a bound")
def test_the_name_of_a_function_is_no_formula(tmp_path):
    problem = paper_plate(square(2))
    function = problem.solve(vi4.ActiveSet()).copy()
    function.name = r"$\nope$"
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure = vi4.plot_solution(problem, tmp_path / "a.svg", function)
    assert figure is None or r">$\nope$</text>" in (tmp_path / "a.svg").read_text()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("energies", "errors"), [([0.0], []), ([2.0, 1.0, 0.0], [1, 0.5])])
def test_convergence_with_no_step_or_no_energy(energies, errors, tmp_path):
    figure = vi4.plot_convergence(report(energies), tmp_path / "one.png")
    assert figure is None or list(figure.axes[0].lines[0].get_ydata()) == errors


@pytest.mark.slow
def test_convergence_of_adapt(tmp_path):
    history = tuple(AdaptiveStep(4**k, 8.0**-k, 0.1) for k in range(1, 6))
    figure = vi4.plot_convergence({"plate": history}, tmp_path / "a.png")
    if figure is not None:
        assert figure.axes[0].lines[0].get_xydata().tolist() == [[4**k, 8.0**-k] for k in range(1, 6)]
        assert figure.axes[0].get_legend_handles_labels()[1] == ["plate: falls as $N^{-1.5}$"]
    vi4.plot_convergence((AdaptiveStep(9, 0.0, 0.1),), tmp_path / "exact.png")
    with pytest.raises(ValueError, match="history is empty"):
        vi4.plot_convergence((), tmp_path / "a.png")
    with pytest.raises(ValueError, match="Leave it out"):
        vi4.plot_convergence(history, tmp_path / "a.png", minimum=0)
    with pytest.raises(TypeError, match="one of these two kinds"):
        vi4.plot_convergence({"a": history, "b": report([0, -1])}, tmp_path / "a.png")


@pytest.mark.filterwarnings("ignore:The solution passes a bound")
def test_refusals(tmp_path, monkeypatch):
    problem = paper_plate(square(2))
    with pytest.raises(RuntimeError, match="needs a solution"):
        vi4.plot_solution(problem, tmp_path / "a.png")
    problem.solve(vi4.ActiveSet())
    with pytest.raises(ValueError, match=r"\.png"):
        vi4.plot_solution(problem, tmp_path / "a")
    for result, error, words in [
        ("moment", ValueError, "one of u, contact_force, contact_set, moment_xx"),
        (problem.moments, ValueError, "must be scalar"),
        (2 * problem.u, TypeError, "Interpolate"),
    ]:
        with pytest.raises(error, match=words):
            vi4.plot_solution(problem, tmp_path / "a.png", result)
    with pytest.raises(TypeError, match="must be a Report"):
        vi4.plot_convergence(problem, tmp_path / "a.png")
    with pytest.raises(ValueError, match="empty"):
        vi4.plot_convergence({}, tmp_path / "a.png")
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        vi4.plot_solution(problem, tmp_path / "a.png")
