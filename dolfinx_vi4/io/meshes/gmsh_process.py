"""The geometries that Gmsh meshes for us, in a process of its own.

Gmsh prints, may exit, crash or loop on a damaged file, has one global model that the user may be using, and
carries its own HDF5 and PETSc. A child process with limits on time and memory contains all of that.
"""

import importlib.util
import os
import re
import shlex
import signal
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from dolfinx_vi4.io.meshes.mesh_file import MeshFile
from dolfinx_vi4.io.meshes.msh import read_msh

#: What ``gmsh_child`` takes each suffix for.
GMSH_SUFFIXES = {".geo": "script", ".step": "model", ".stp": "model", ".brep": "model"}
# CPU seconds and bytes, for a small file. Both grow with its size.
_MESHING_SECONDS = 120
_MEMORY = 2**32
_RELATIVE_NAME = re.compile(rb'\b(?:Include|Merge|ShapeFromFile)[\s(]*"(?!/)')
_REPORT = re.compile(r"^(?:\x1b\[\d+m)*(\w+) *: *([^\x1b\n]*)", re.MULTILINE)
# STEP's units of length, and their names in OpenCASCADE. Those that are defined by another come first.
_STEP_UNITS = {
    rb"CONVERSION_BASED_UNIT\s*\(\s*'INCH": "INCH",
    rb"CONVERSION_BASED_UNIT\s*\(\s*'FOOT": "FT",
    rb"CONVERSION_BASED_UNIT\s*\(\s*'METRE": "M",
    rb"CONVERSION_BASED_UNIT\s*\(\s*'CENTIMETRE": "CM",
    rb"CONVERSION_BASED_UNIT\s*\(\s*'MILLIMETRE|\.MILLI\.\s*,\s*\.METRE": "MM",
    rb"\.CENTI\.\s*,\s*\.METRE": "CM",
    rb"\.MICRO\.\s*,\s*\.METRE": "UM",
    rb"\.KILO\.\s*,\s*\.METRE": "KM",
    rb"\$\s*,\s*\.METRE": "M",
}
_SYSTEM_LIBRARIES = "libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxft2 libxinerama1 libgomp1"


def read_with_gmsh(content: bytes, path: Path, suffix: str, merge: bool) -> MeshFile:
    """Read ``path``, whose decoded content and suffix are given. ``merge`` fuses the faces of a CAD model."""
    if importlib.util.find_spec("gmsh") is None:
        raise ImportError(f'Reading {path} needs Gmsh: pip install gmsh, or the extra ".[gmsh]".')
    kind = GMSH_SUFFIXES[suffix]
    unit = _step_unit(content) if suffix in (".step", ".stp") else ""
    with tempfile.TemporaryDirectory() as folder:
        source, target = path.absolute(), Path(folder, "converted.msh")
        # A script is run where it lies if Gmsh reads it correctly there. Without a line end, Gmsh may
        # ignore its last statement.
        if kind != "script" or path.read_bytes().lstrip() != content.lstrip() or not content.endswith(b"\n"):
            source = Path(folder, "input" + suffix)
            source.write_bytes(_relocated(content, path) + b"\n" if kind == "script" else content)
        notes = _convert(source, target, "fused model" if merge and kind == "model" else kind, unit, path)
        file = read_msh(target.read_bytes())
    return replace(file, warnings=notes)


def _relocated(script: bytes, path: Path) -> bytes:
    """A script whose copy in another folder reads the same files."""
    folder = os.fsencode(path.absolute().parent)
    return _RELATIVE_NAME.sub(lambda match: match[0] + folder + b"/", script)


def _step_unit(content: bytes) -> str:
    """The unit of length of a complete STEP file, which Gmsh would otherwise convert to millimetres."""
    if b"END-ISO-10303-21" not in content[-4096:]:  # Gmsh would read as far as it can, and report nothing
        raise ValueError("it has no END-ISO-10303-21. It is truncated, or not a STEP file.")
    return next((unit for pattern, unit in _STEP_UNITS.items() if re.search(pattern, content, re.I)), "")


def _convert(source: Path, target: Path, kind: str, unit: str, path: Path) -> list[str]:
    """Write ``target`` and return warnings, or raise an error that says why Gmsh could not."""
    size = source.stat().st_size
    seconds = _MESHING_SECONDS + size // 10**6
    status, output = _run([str(source), str(target), kind, unit], seconds, _MEMORY + 100 * size)
    reports: dict[str, list[str]] = {}
    for label, text in _REPORT.findall(output.replace(str(source), path.name)):
        reports.setdefault(label, []).append(text.strip(" .\r")[:300])

    if "Import" in reports:
        raise ImportError(
            f"Reading {path} needs Gmsh, which failed to load: {reports['Import'][0]}. Its wheel needs "
            f"system libraries; on Debian or Ubuntu: apt-get install {_SYSTEM_LIBRARIES}"
        )
    if "Solid" in reports:
        raise ValueError("it holds a solid, but a plate is a surface. Export or model its mid-plane alone.")
    if status == -signal.SIGXCPU:
        advice = f"If so fine a mesh is meant, make it with: gmsh -2 {shlex.quote(path.name)} -o new.msh"
        raise ValueError(f"Gmsh did not finish in {seconds} s. {advice}")
    if "Error" in reports:
        advice = "Correct the script." if kind == "script" else "It is damaged, or has unsupported content."
        raise ValueError(f"Gmsh stopped: {reports['Error'][0] or 'an unknown error'}. {advice}")
    if status:
        raise ValueError(
            f"Gmsh crashed or ran out of memory (status {status}). It is damaged, or has absurd counts."
        )
    if not target.exists():
        raise ValueError("Gmsh ended before it wrote a mesh. If the script has an Exit, remove that.")
    warnings = list(dict.fromkeys(reports.get("Warning", [])))
    summary = [f"Gmsh found this: {'; '.join(warnings[:3])}. Check the mesh."] if warnings else []
    return [f"{note}." for note in reports.get("Note", [])] + summary


def _run(arguments: list[str], seconds: int, memory: int) -> tuple[int, str]:
    """The exit status and the output of ``gmsh_child``."""
    program = Path(__file__).with_name("gmsh_child.py")
    variables = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    try:
        child = subprocess.run(
            [sys.executable, "-P", str(program), *arguments, str(seconds), str(memory)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=os.environ | variables,
            timeout=20 * seconds,  # for a child that waits, and so uses no CPU time
        )
    except subprocess.TimeoutExpired:
        return -signal.SIGXCPU, ""
    return child.returncode, child.stdout.decode(errors="replace")
