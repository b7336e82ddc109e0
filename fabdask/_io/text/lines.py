"""Decode a file into numbered lines, whatever its encoding and line endings."""

from __future__ import annotations

import codecs
import io
import re
from collections import deque
from collections.abc import Iterable, Iterator
from typing import IO

from fabdask._compat import set_read_size
from fabdask._errors import InputError
from fabdask._messages import flag

Line = tuple[int, str]

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ANOTHER_FORMAT = "Give the table as CSV, TSV, Parquet or .xlsx."
_NOT_TEXT = {
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls), or one with a password. Open it in Excel or LibreOffice, and "
    "save it as .xlsx or CSV, without a password.",
    rb"[XB]\n\x00\x00|A\n[23]\n\d+\n": "an R object (.rds). In R, save a matrix with write.csv(readRDS(path), "
    "'data.csv'), and a Seurat or SingleCellExperiment object with anndataR::write_h5ad.",
    rb"RD[XA][23]\n": "an R workspace (.RData). In R, load() it and save the matrix with write.csv(x, 'data.csv').",
    rb"(?s).{257}ustar": "a tar archive. Unpack it, and give the table or its folder.",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it with unzstd.",
    rb"\x93NUMPY": "a NumPy file. In Python, give numpy.load(path) in its place.",
    rb"ARROW1": f"a Feather file. {_ANOTHER_FORMAT}",
    rb"%PDF|<\?xml": f"a PDF or XML document. {_ANOTHER_FORMAT}",
    rb"(?i)<!doctype|<html": "a web page. Download the file that it links to.",
    rb"version https://git-lfs": "a Git LFS pointer, without the data. Fetch that with git lfs pull.",
}
UNFINISHED_LINE = "{} ends without a line break, as a file that was cut short does. Check that its last line is whole."
_HEAD_LINES, _MIN_HEAD_LINES, _HEAD_CHARACTERS = 200, 12, 2**20


class Lines:
    """An iterator of (line number, text) that can look ahead without consuming lines."""

    def __init__(self, lines: Iterable[Line]) -> None:
        self._rest = iter(lines)
        self._ahead: deque[Line] = deque()

    def __iter__(self) -> Iterator[Line]:
        return self

    def __next__(self) -> Line:
        return self._ahead.popleft() if self._ahead else next(self._rest)

    def head(self) -> list[Line]:
        """Return enough of the next lines to detect a table's layout, without consuming them."""
        size = sum(len(text) for _, text in self._ahead)
        count = sum(not text.startswith("#") for _, text in self._ahead)
        while count < (_HEAD_LINES if size < _HEAD_CHARACTERS else _MIN_HEAD_LINES):
            line = next(self._rest, None)
            if line is None:
                break
            self._ahead.append(line)
            size += len(line[1])
            count += size > _HEAD_CHARACTERS or not line[1].startswith("#")
        return list(self._ahead)

    def skip_to(self, number: int) -> None:
        """Drop the lines of the head that come before this one."""
        while self._ahead and self._ahead[0][0] < number:
            self._ahead.popleft()


def decode(stream: IO[bytes], start: bytes, name: str, encoding: str | None, notes: list[str]) -> Lines:
    """Return the lines that are not blank. If the last one may be cut short, a warning is added to `notes`.

    A code page is never guessed. Bytes that do not decode are kept as surrogates, so that they matter only in
    cells that are used: see `is_garbled`.
    """
    encoding = next(
        (marked for mark, marked in _BYTE_ORDER_MARKS if start.startswith(mark)), encoding
    ) or _encoding_without_bom(start)
    kind = next((kind for mark, kind in _NOT_TEXT.items() if re.match(mark, start)), None)
    sample = start.decode(encoding, "replace")
    if kind or sum(letter < "\t" for letter in sample) > max(len(sample) // 20, 4):
        kind = kind or f"not text, nor in another format that fabdask reads. {_ANOTHER_FORMAT}"
        raise InputError(f"{name} is {kind}")
    text = io.TextIOWrapper(stream, encoding, "surrogateescape")
    set_read_size(text, 2**17)  # The default is shorter than many a line.
    return Lines(_numbered_lines(text, name, notes))


def _encoding_without_bom(start: bytes) -> str:
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros) > 0:
            return encoding
    return "utf-8"


def _numbered_lines(text: io.TextIOWrapper, name: str, notes: list[str]) -> Iterator[Line]:
    number, line = 0, ""
    try:
        with text:
            for number, line in enumerate(text, 1):
                if not line.isspace() and not line.startswith(("```", "\x1a")):
                    yield number, line.removesuffix("\n")
    except UnicodeError:
        raise InputError(
            f"{name} is not valid {text.encoding} after line {number}. Check {flag('encoding')}, or save it as UTF-8."
        ) from None
    if re.match(r"[\d.,;|\t]", line[-1:]):
        notes.append(UNFINISHED_LINE.format(name))


def is_garbled(text: str) -> bool:
    """Whether the text holds bytes that did not decode."""
    return not text.isascii() and any("\udc80" <= letter <= "\udcff" for letter in text)


def printable(text: str) -> str:
    """Return the text with undecoded bytes spelled out, as in `caf\\xe9`."""
    return text if text.isascii() else text.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")


def quoted(text: str) -> str:
    """Quote and shorten a cell for a message."""
    return f"'{printable(text[:60])}{'...' if len(text) > 60 else ''}'"
