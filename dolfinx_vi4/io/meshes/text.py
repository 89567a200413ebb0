"""Decoding the text of a mesh file, and the numbers in it."""

import codecs
import errno
import os
import re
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
_DEEPEST_INCLUDE = 16
_DIGITS = b"0123456789 \t\r\n"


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


def with_includes(text: str, folder: Path, directive: re.Pattern[str], depth: int = 0) -> str:
    """The text, with each ``directive`` replaced by the file that its first group names."""

    def included(match: re.Match[str]) -> str:
        if depth == _DEEPEST_INCLUDE:
            raise ValueError(f"{match[1]} includes itself. Remove that line.")
        path = file_beside(folder, match[1], "the mesh file includes")
        return with_includes(decoded(normalised(path.read_bytes())), path.parent, directive, depth + 1)

    return directive.sub(included, text)


def file_beside(folder: Path, name: str, role: str) -> Path:
    """A file that a mesh file names. Some writers name it relative to their working directory."""
    for path in (folder / name, folder / re.split(r"[/\\]", name)[-1]):
        if path.is_file():
            return path
    raise FileNotFoundError(errno.ENOENT, f"{os.strerror(errno.ENOENT)}; {role}", str(folder / name))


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

    From the first three words of a record, ``describe`` gives its kind, its positive length, and the words
    that determine both.
    """
    starts: dict[tuple[K, int], list[Ints]] = {}
    start, window = 0, 1
    while start < len(words):
        kind, length, header = describe([*words[start : start + 3].tolist(), 0, 0][:3])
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
