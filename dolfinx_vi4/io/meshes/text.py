"""Decoding the text of a mesh file, and the numbers in it."""

import codecs
import errno
import glob
import gzip
import os
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints

# Each of UTF-32's marks comes before the UTF-16 mark that it could be taken for.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNMARKED = {rb"([\t-~]\0){8}": "utf-16-le", rb"(\0[\t-~]){8}": "utf-16-be"}
_INCLUDES = "the mesh file includes"
_DIGITS = b"0123456789 \t\r\n"


def decompressed(content: bytes) -> bytes:
    try:
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"its gzip data are truncated or damaged ({error}).") from None


def normalised(content: bytes) -> bytes:
    """A file without wide characters, byte-order mark or leading space. Binary data are not changed."""
    encodings = [encoding for mark, encoding in _MARKS.items() if content.startswith(mark)]
    encodings += [encoding for start, encoding in _UNMARKED.items() if re.match(start, content)]
    if encodings:
        content = content.decode(encodings[0], errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    if b"\n" not in content:
        content = content.replace(b"\r", b"\n")
    # Blank lines only, since the columns of the first line may matter.
    return re.sub(rb"\A\s*\n", b"", content, count=1) if content[:1].isspace() else content


def decoded(content: bytes) -> str:
    try:
        text = content.decode()
    except UnicodeDecodeError:
        # Older Windows editors save in this code page.
        text = content.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").removesuffix("\x1a")


def with_includes(
    text: str, folder: Path, directive: re.Pattern[str], file_name: Callable[[re.Match[str]], str]
) -> tuple[str, list[str]]:
    """The text with each ``directive`` replaced by the file that it names, and warnings.

    Programs differ on where a nested file lies: beside the main file, or beside the file that includes it.
    """
    warnings = []

    def expanded(text: str, parents: list[Path]) -> str:
        def included(match: re.Match[str]) -> str:
            name = file_name(match)
            found = _files_named(name, [folder, *(parent.parent for parent in parents[-1:])], _INCLUDES)
            if not (paths := [path for path in found if path not in parents]):
                raise ValueError(f"{name} includes itself. Remove that line.")
            if len(paths) > 1:
                warnings.append(f"{name} may mean {paths[0]} or {paths[1]}. The first was read.")
            return expanded(_text_of(paths[0]), [*parents, paths[0]])

        return directive.sub(included, text)

    return expanded(text, []), warnings


def included_text(folder: Path, name: str) -> str:
    return _text_of(file_beside(folder, name, _INCLUDES))


def file_beside(folder: Path, name: str, role: str) -> Path:
    """A file that a mesh file names. ``role`` says why it is needed, should it be missing."""
    return _files_named(name, [folder], role)[0]


def _files_named(name: str, folders: list[Path], role: str) -> list[Path]:
    """The files that fit best. A name may come from Windows, or from the writer's working directory."""
    written = Path(name.replace("\\", "/"))
    for relative in (written, Path(written.name)):
        paths = [folder / relative for folder in folders if (folder / relative).is_file()]
        if not paths and relative.name and not relative.is_absolute():
            pattern = glob.escape(str(relative))
            paths = [
                path for folder in folders for path in sorted(folder.glob(pattern, case_sensitive=False))
            ]
        if files := [path.resolve() for path in paths if path.is_file()]:
            return list(dict.fromkeys(files))
    raise FileNotFoundError(errno.ENOENT, f"{os.strerror(errno.ENOENT)}; {role}", str(folders[0] / name))


def _text_of(path: Path) -> str:
    return decoded(normalised(decompressed(path.read_bytes())))


def parse_xml(content: bytes) -> ElementTree.Element:
    """The root element. The declared encoding is the last resort, since editors change only the real one."""
    content = content.lstrip()
    declared = re.match(rb"""<\?xml[^>]*encoding=["'](?!utf)([\w-]+)""", content, re.IGNORECASE)
    try:
        try:
            text = content.decode()
        except UnicodeDecodeError:
            text = content.decode(declared[1].decode()) if declared else decoded(content)
        return ElementTree.fromstring(text.removesuffix("\x1a"))
    except (ElementTree.ParseError, LookupError, UnicodeDecodeError) as error:
        raise ValueError(f"its XML is truncated or damaged ({error}).") from None


def xml_integer(element: ElementTree.Element, attribute: str, default: int = 0) -> int:
    numbers = whole(parse_numbers(element.get(attribute, "")))
    return int(numbers[0]) if len(numbers) else default


def parse_numbers(text: str | bytes) -> Floats | Ints:
    """The numbers of a text, which are separated by white space. They are integers if all are digits."""
    text = (text.encode() if isinstance(text, str) else text).strip()
    # Integers are parsed several times faster.
    only_digits = not text[:1000].translate(None, _DIGITS) and not text.translate(None, _DIGITS)
    try:
        if only_digits and (numbers := np.fromstring(text, np.int64, sep=" ")).max(initial=0) < 2**62:
            return numbers
        return np.array(text.split(), dtype=float)
    except ValueError as error:
        raise ValueError(
            f"it has text in place of a number ({error}). Numbers need a decimal point and spaces between."
        ) from None


def whole(numbers: Floats | Ints) -> Ints:
    """Counts or indices, which a text holds like any other number."""
    if numbers.dtype.kind == "f":
        wrong = ~((np.abs(numbers) < 2**63) & (numbers == np.rint(numbers)))
        if wrong.any():
            raise ValueError(f"it has {numbers[wrong][0]} in place of a count or an index. It is damaged.")
    return numbers.astype(np.int64, copy=False)


def group_records[K](
    words: Ints, describe: Callable[[list[int]], tuple[K, int, slice]]
) -> dict[K, tuple[Ints, Ints]]:
    """Sort records of varying length into a table for each kind, and give the position of each record.

    From the first six words of a record, ``describe`` gives its kind, its positive length, and the words
    that determine both.
    """
    starts: dict[tuple[K, int], list[Ints]] = {}
    start, window = 0, 1
    while start < len(words):
        kind, length, header = describe((words[start : start + 6].tolist() + [0] * 5)[:6])
        count = min(window, (len(words) - start) // length)
        if not count:
            raise ValueError("its list of elements ends in the middle of one. It is truncated or damaged.")
        # Records come in long runs of one kind, so try twice as many as the last time.
        headers = words[start : start + count * length].reshape(count, length)[:, header]
        differs = (headers != headers[0]).any(axis=1)
        count = int(differs.argmax()) or count
        starts.setdefault((kind, length), []).append(np.arange(start, start + count * length, length))
        start, window = start + count * length, 2 * count
    joined = {key: np.concatenate(runs) for key, runs in starts.items()}
    every_start = np.sort(np.concatenate([np.empty(0, int), *joined.values()]))
    windows = np.lib.stride_tricks.sliding_window_view
    return {
        kind: (windows(words, length)[rows], np.searchsorted(every_start, rows))
        for (kind, length), rows in joined.items()
    }
