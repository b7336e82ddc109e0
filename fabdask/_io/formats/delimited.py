"""Delimited text, including the tables of R, DepMap, cBioPortal and featureCounts."""

from __future__ import annotations

from fabdask._io.files import InputFile
from fabdask._io.text.body import read_body
from fabdask._io.text.header import find_layout
from fabdask._io.text.table import Table
from fabdask._store.source import Source


def recognises(file: InputFile) -> bool:
    return True


def read(file: InputFile) -> Source:
    table = Table.of_text(file.name, file.lines, file.options.separator)
    return read_body(table, find_layout(table, file.options), file.options).source()
