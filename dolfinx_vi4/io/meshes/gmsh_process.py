"""The formats that Gmsh reads for us, in a process of its own.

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
GMSH_SUFFIXES = {
    ".geo": "script",
    **dict.fromkeys([".unv", ".med"], "mesh"),
    **dict.fromkeys([".step", ".stp", ".iges", ".igs", ".brep"], "model"),
}
# CPU seconds and bytes, for a small file. Both grow with its size.
_READING_SECONDS = 4
_MESHING_SECONDS = 120
_MEMORY = 2**32
_REPORT = re.compile(r"^(?:\x1b\[\d+m)*(\w+) *: *([^\x1b\n]*)", re.MULTILINE)
_NOT_MILLIMETRES = re.compile(
    rb"SI_UNIT\s*\((?!\s*\.MILLI\.)[^,()]*,\s*\.METRE\.|CONVERSION_BASED_UNIT\s*\(\s*'(?i:inch|foot|metre)"
)
_SYSTEM_LIBRARIES = "libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxft2 libxinerama1 libgomp1"


def read_with_gmsh(content: bytes, path: Path, suffix: str, merge: bool) -> MeshFile:
    """Read ``path``, whose decoded content and suffix are given. ``merge`` fuses the faces of a CAD model."""
    if importlib.util.find_spec("gmsh") is None:
        raise ImportError(f'Reading {path} needs Gmsh: pip install gmsh, or the extra ".[gmsh]".')
    _check_ending(content, suffix)
    kind = GMSH_SUFFIXES[suffix]
    with tempfile.TemporaryDirectory() as folder:
        source, target = path.absolute(), Path(folder, "converted.msh")
        if kind != "script" or path.read_bytes().lstrip() != content.lstrip():
            source = Path(folder, "input", path.stem + suffix)
            source.parent.mkdir()
            source.write_bytes(content)
            if kind == "script":
                _link_neighbours(path.absolute().parent, source.parent)
        notes = _convert(source, target, "fused model" if merge and kind == "model" else kind, path)
        file = read_msh(target.read_bytes())
    return replace(file, warnings=notes + _unit_warnings(content, suffix), may_have_beams=kind == "mesh")


def _link_neighbours(folder: Path, copy: Path) -> None:
    """Let the decoded copy of a script find the files that it includes."""
    for neighbour in folder.iterdir():
        if not (copy / neighbour.name).exists():
            (copy / neighbour.name).symlink_to(neighbour)


def _check_ending(content: bytes, suffix: str) -> None:
    """Gmsh may read a truncated file as far as it goes."""
    if suffix == ".unv":
        delimiters = len(re.findall(rb"(?m)^ {0,4}-1[ \t\r]*$", content))
        if delimiters % 2 or not content.rstrip().endswith(b"-1"):
            raise ValueError(
                "its last dataset is not closed by -1. It is truncated or damaged: write it again."
            )
    elif suffix in (".step", ".stp") and b"END-ISO-10303-21" not in content[-4096:]:
        raise ValueError("it has no END-ISO-10303-21. It is truncated, or not a STEP file.")


def _unit_warnings(content: bytes, suffix: str) -> list[str]:
    if suffix in (".step", ".stp") and _NOT_MILLIMETRES.search(content):
        return ["lengths are not in millimetres. Gmsh has converted them, so the mesh is in millimetres."]
    return []


def _convert(source: Path, target: Path, kind: str, path: Path) -> list[str]:
    """Write ``target`` and return warnings, or raise an error that says why Gmsh could not."""
    size = source.stat().st_size
    seconds = (_READING_SECONDS if kind == "mesh" else _MESHING_SECONDS) + size // 10**6
    status, output = _run([str(source), str(target), kind], seconds, _MEMORY + 100 * size)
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
        raise ValueError(
            f"Gmsh did not finish in {seconds} s. {'It is damaged.' if kind == 'mesh' else advice}"
        )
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
