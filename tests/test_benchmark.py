"""The benchmark's methods reach the same answer, and the manual shows its figures. Nothing here is timed."""

import pytest

from benchmarks import manual, measurements, run
from benchmarks.measurements import Run
from benchmarks.record import Entry, Record
from benchmarks.suites import SUITES, TABLES, peers, robustness, solves
from benchmarks.tables import text


@pytest.mark.study
@pytest.mark.parametrize("method", ["multilevel", *peers.METHODS])
def test_methods_are_compared_at_equal_accuracy(method):
    figures = solves.solve("plate", 16) if method == "multilevel" else peers.peer(method, 16)
    assert figures["unknowns"] == 31**2
    assert figures["error"] <= 1e-6


@pytest.mark.parametrize("page", manual.PAGES, ids=lambda page: page.name)
def test_the_manual_shows_the_recorded_figures(page):
    written = page.read_text("utf-8")
    assert written.count("<!-- table") == written.count("<!-- end of table -->")
    assert written == manual.rendered(page, Record.read()), 'Run make benchmark ARGS="--render".'


def test_the_record_holds_only_what_the_manual_shows():
    assert manual.shown(Record.read()).entries == Record.read().entries


@pytest.fixture
def processes(monkeypatch):
    """The measurements that were made. Each returns made-up figures at once."""
    made = []

    def pretend(measurement, arguments, _ranks, checkout):
        if measurement is measurements.fill_caches:
            return {}
        made.append((measurement.__name__, *arguments, checkout))
        seconds = {"cholesky": 4.0, "whole_call": 2.0}.get(measurement.__name__, 10.0 - len(made))
        figures = {"seconds": seconds, "solve": 1.0, "cholesky_solves": 12.0, "megabytes": 2.0}
        return figures | {"unknowns": 1000, "iterations": 3, "error": float("snes" in arguments)}

    monkeypatch.setattr(measurements, "in_new_process", pretend)
    return made


def test_tables_show_ratios_of_shared_measurements(processes):
    shared = Run()
    assert "| 1,000 | 2.0 s | 4.0 s |" in TABLES["readme_speed"](shared).markdown()
    table = peers.petsc_methods(shared).markdown()
    assert "from the whole call | 0.25 | 3 | 2.0 |" in table
    assert "| TAO `bnls` | 12 | 3 | 2.0 |" in table
    assert "from zero: stopped unfinished | over 12 | over 3 | 2.0 |" in table
    assert len(processes) == len(set(processes)) == 8


def test_checkouts_take_turns_and_the_best_counts(processes, tmp_path):
    ours, theirs = Run(against=tmp_path).in_turns(solves.solve, turns=2)
    assert [checkout for _, checkout in processes] == 2 * [measurements.ROOT, tmp_path]
    assert (ours["seconds"], theirs["seconds"]) == (7, 6)


def test_one_new_figure_reaches_every_table_that_uses_it(tmp_path):
    old = Record.read()
    key, path = "cholesky('square', 256)", tmp_path / "figures.csv"
    old.updated({key: {"seconds": 777.04}}).write(path)
    new = Record.read(path)
    assert [name for name in old.entries if new.entries[name] != old.entries[name]] == [key]
    assert new.entries[key].figures == {"seconds": 777.0}
    assert "| 780 s |" in TABLES["readme_speed"](new).markdown()
    for name in "call_by_phase", "cost_of_adapting", "petsc_methods":
        assert TABLES[name](new) != TABLES[name](old)


def test_tables_that_mix_machines_are_named():
    entries = {key: entry._replace(machine="one") for key, entry in Record.read().entries.items()}
    assert manual.mixed_tables(Record(entries)) == []
    entries["cholesky('square', 512)"] = Entry({"seconds": 1.0}, "", "another")
    assert manual.mixed_tables(Record(entries)) == ["readme_speed", "call_by_phase"]


def test_a_figure_that_was_never_measured_is_named():
    record = Record({"whole_call(256)": Entry({"unknowns": 1, "seconds": 1.0}, "", "")})
    with pytest.raises(LookupError, match=r"cholesky\('square', 256\)"):
        TABLES["readme_speed"](record)


def test_a_new_process_measures_the_package_of_the_other_checkout(tmp_path):
    (tmp_path / "dolfinx_vi4").mkdir()
    (tmp_path / "dolfinx_vi4/__init__.py").write_text("""print('{"cycles": 77}'); raise SystemExit""")
    assert measurements.in_new_process(robustness.slow_case, (), 1, tmp_path) == {"cycles": 77}


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        (1046529, "1,046,529"),
        (1.0, "1.0"),
        (0.126, "0.13"),
        (9.97, "10"),
        (65536.0, "66,000"),
        (4.7e-5, "4.7e-5"),
    ],
)
def test_counts_are_exact_and_other_figures_have_two_digits(value, shown):
    assert text(value) == shown


def test_the_released_suites_keep_their_names():
    names = ["headline", "scaling", "ranks", "contact", "meshes", "elements", "startup", "additive", "peers"]
    names += ["whole_call", "robustness", "accuracy", "plates", "control", "reading"]
    assert run.parse([*names, "--quick"]).names == names
    assert not SUITES.keys() & TABLES.keys()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["whole"], "no suite or table is called whole"),
        (["--against", "nowhere"], "nowhere is not a checkout"),
        (["calls_side_by_side", "--size", "64"], "needs --against"),
        (["side_by_side"], "needs --against"),
        (["--render", "peers"], "takes no names"),
    ],
)
def test_bad_arguments_are_refused(words, message, capsys):
    with pytest.raises(SystemExit):
        run.parse(words)
    assert message in capsys.readouterr().err
