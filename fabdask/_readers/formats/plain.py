"""Delimited text, including the tables of R, DepMap, cBioPortal and featureCounts."""

from __future__ import annotations

from fabdask._readers.files import InputFile
from fabdask._readers.text.body import read_body
from fabdask._readers.text.layout import find_layout
from fabdask._readers.text.table import Table
from fabdask._storage.source import Source


def recognises(file: InputFile) -> bool:
    return True


def read(file: InputFile) -> Source:
    table = Table.of_text(file.name, file.lines, file.options.separator)
    return read_body(table, find_layout(table, file.options), file.options).source()
