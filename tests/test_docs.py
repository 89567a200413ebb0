"""The README, the manual and the demos work as written."""

import os
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

from petsc4py import PETSc

import pytest

from cases import COMM

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]
DEMOS = sorted(ROOT.glob("demos/demo_*.py"))
PROJECT_PATH = re.compile(
    r"(\./)?((\.ci|benchmarks|cases|demos|docker|docs|scripts|tests)/|environment\.yml)"
)
MAKE_SCRIPTS = {"demo": "demos/demo_plate_obstacle.py", "benchmark": "benchmarks/run.py"}


def blocks(page, languages):
    """The line on which each fenced block begins, and its text."""
    text = page.read_text("utf-8")
    for match in re.finditer(r"^```(\w*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if match[1] in languages:
            yield text.count("\n", 0, match.start(2)), match[2]


def pages_with(*languages):
    return [pytest.param(page, id=page.name) for page in PAGES if any(blocks(page, languages))]


@pytest.fixture
def run_script(tmp_path, monkeypatch):
    """Runs a script in an empty folder. A new process for each would spend seconds on imports."""
    monkeypatch.chdir(tmp_path)
    options = PETSc.Options()
    before = set(options.getAll())

    def run(path, *arguments):
        monkeypatch.setattr(sys, "argv", [str(path), *arguments])
        monkeypatch.syspath_prepend(path.parent)
        try:
            runpy.run_path(str(path), run_name="__main__")
        except SystemExit as stop:
            assert not stop.code

    yield run
    for name in set(options.getAll()) - before:
        del options[name]


@pytest.mark.study
@pytest.mark.parametrize("page", pages_with("python"))
def test_python_blocks_run(page, run_script, tmp_path):
    script = ""
    for line, code in blocks(page, ["python"]):
        script += "\n" * (line - script.count("\n")) + code  # so that a traceback has the page's line numbers
    path = tmp_path / f"page_{page.stem}.py"
    path.write_text(script, "utf-8")
    run_script(path)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("demo", DEMOS, ids=lambda demo: demo.stem)
def test_demo_runs(demo, run_script, tmp_path, capsys):
    run_script(demo, "--quick", "--output", "out")
    COMM.Barrier()
    assert any((tmp_path / "out").iterdir())
    assert bool(capsys.readouterr().out) == (COMM.rank == 0)


@pytest.mark.slow
def test_the_concrete_demo_reports_the_bottom_face_where_that_governs(run_script, capsys):
    run_script(ROOT / "demos/demo_concrete_slab.py", "--quick", "--cooling", "-12")
    top, bottom = map(float, re.findall(r"at the (?:top|bottom) +([\d.]+) MPa", capsys.readouterr().out))
    # A top that is 12 K warmer stretches the bottom of a slab that is held flat by EαΔT/(2(1 − ν)) = 2.1 MPa.
    assert top < bottom and 1 < bottom < 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        pytest.param([ROOT / MAKE_SCRIPTS["demo"]], id="make demo"),
        *(pytest.param(["-c", code], id=f"README:{line}") for line, code in blocks(PAGES[0], ["python"])),
    ],
)
def test_what_a_newcomer_runs_first_gives_no_warning(arguments, tmp_path):
    """In a new process, so that imports count too."""
    command = [sys.executable, "-W", "error", *arguments]
    run = subprocess.run(command, cwd=tmp_path, env=os.environ, capture_output=True, text=True)
    assert run.returncode == 0 and "Warning" not in run.stderr, run.stderr


SHELLS = ("bash", "console", "sh", "shell")


def commands(page):
    for _, text in blocks(page, SHELLS):
        for line in text.replace("\\\n", " ").splitlines():
            for command in re.split(r"&&|\|\||;\s", line.removeprefix("$ ").partition(" #")[0]):
                if words := shlex.split(command, comments=True):
                    yield words


@pytest.mark.parametrize("page", pages_with(*SHELLS))
def test_shell_blocks_name_real_targets_files_extras_and_options(page, run_script, capsys):
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
    for words in commands(page):
        if words[0] == "make":
            named = [word for word in words[1:] if "=" not in word]
            assert set(named) <= set(targets), words
            for arguments in (word.removeprefix("ARGS=") for word in words if word.startswith("ARGS=")):
                words = [MAKE_SCRIPTS[named[0]], *shlex.split(arguments)]
        if "pip" in words:
            for listed in re.findall(r"\[([\w,]+)\]", " ".join(words)):
                assert set(listed.split(",")) <= set(extras), words
        if words[:2] == ["docker", "compose"] and {"run", "up"} & set(words):
            assert f"\n  {words[-1]}:" in (ROOT / "docker/compose.yaml").read_text(), words
        for place, word in enumerate(words):
            if PROJECT_PATH.match(word):
                assert any(ROOT.glob(word.partition("::")[0].removeprefix("./"))), words
                options = [w.partition("=")[0] for w in words[place:] if w.startswith("--")]
                if options and word.endswith(".py") and "pytest" not in words:
                    run_script(ROOT / word, "--help")
                    assert set(options) <= set(re.findall(r"--[\w-]+", capsys.readouterr().out)), words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    links = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []
