"""The formats of expression files. To add one, write a module with `recognises` and `read`, and list it here."""

from typing import Protocol

from fabdask._io.files import InputFile
from fabdask._io.formats import delimited, gct, geo, hdf5, matrix_market, parquet, soft, xlsx
from fabdask._store.source import Source


class FileFormat(Protocol):
    def recognises(self, file: InputFile) -> bool: ...

    def read(self, file: InputFile) -> Source: ...


# The first format that recognises a file reads it. Binary formats come before text formats.
FILE_FORMATS: tuple[FileFormat, ...] = (hdf5, parquet, xlsx, matrix_market, gct, soft, geo, delimited)

# Each has a `read_folder` that returns None for other folders. They are imported late, since Zarr is slow to import.
FOLDER_FORMATS = ("zarr_store", "matrix_market", "parquet")
