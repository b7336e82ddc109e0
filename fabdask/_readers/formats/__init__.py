"""The formats of expression files. To add one, write a module with `recognises` and `read`, and list it here."""

from typing import Protocol

from fabdask._readers.files import InputFile
from fabdask._readers.formats import gct, geo, h5ad, parquet, plain, xlsx
from fabdask._storage.source import Source


class FileFormat(Protocol):
    def recognises(self, file: InputFile) -> bool: ...

    def read(self, file: InputFile) -> Source: ...


# The first to recognise a file reads it. Binary formats come before those that look at lines.
FILE_FORMATS: tuple[FileFormat, ...] = (h5ad, parquet, xlsx, gct, geo, plain)
