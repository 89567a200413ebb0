"""Imports point one way through the package's folders, and the heavy ones wait until they are needed."""

import ast
import os
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    ["_environment", "arrays"],
    ["parallel"],
    ["linalg", "mesh"],
    ["data"],
    ["model", "system"],
    ["elements", "solvers"],
    ["assembly"],
    ["results"],
    ["discrete"],
    ["adaptivity"],
    ["problems"],
    ["decomposition", "io"],
    ["__init__"],
]
HEIGHTS = {part: height for height, layer in enumerate(LAYERS) for part in layer}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("dolfinx_vi4/**/*.py")
}


def imported_by(module):
    """The package's modules that one of them imports anywhere, even inside a function."""
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for name in names:
            parent = name.rpartition(".")[0]
            candidates = [name, f"{name}.__init__", parent, f"{parent}.__init__"]
            yield from [candidate for candidate in candidates if candidate in MODULES][:1]


def part(module):
    return module.split(".")[1]


@pytest.mark.parametrize("importer", sorted({part(module) for module in MODULES}))
def test_a_folder_imports_only_from_lower_layers(importer):
    upwards = [
        (module, imported)
        for module in MODULES
        if part(module) == importer
        for imported in imported_by(module)
        if part(imported) != importer and HEIGHTS[part(imported)] >= HEIGHTS[importer]
    ]
    assert importer in HEIGHTS
    assert upwards == []


def test_modules_form_no_cycle():
    order = list(TopologicalSorter({module: set(imported_by(module)) for module in MODULES}).static_order())
    assert order.index("dolfinx_vi4.parallel.collective") < order.index("dolfinx_vi4.io.read_mesh")


def test_no_two_modules_or_classes_share_a_name():
    names = [path.stem for path in MODULES.values() if path.stem != "__init__"]
    for path in MODULES.values():
        names += [
            node.name for node in ast.parse(path.read_text("utf-8")).body if isinstance(node, ast.ClassDef)
        ]
    assert [name for name, count in Counter(name.lstrip("_") for name in names).items() if count > 1] == []


def test_importing_the_package_is_silent_and_loads_no_optional_library():
    heavy = {
        "clarabel",
        "daqp",
        "gmsh",
        "h5py",
        "matplotlib",
        "meshio",
        "pyfive",
        "pythoncdt",
        "scipy.optimize",
    }
    script = f"import sys; from dolfinx_vi4 import *; print(sorted({heavy} & set(sys.modules)))"
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, env=os.environ, capture_output=True, text=True
    )
    assert (run.returncode, run.stdout) == (0, "[]\n"), run.stderr
