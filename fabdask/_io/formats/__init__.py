"""The file formats. To add one, write a module with `recognises(file)` and `read(file)`, and list it here."""

from fabdask._io.formats import delimited, gct, geo, hdf5, matrix_market, parquet, soft, xlsx

# The first format that recognises a file reads it. Binary formats come before text formats.
FILE_FORMATS = (hdf5, parquet, xlsx, matrix_market, gct, soft, geo, delimited)

# Each has a `read_folder` that returns None for other folders. They are imported late, since Zarr is slow to import.
FOLDER_FORMATS = ("zarr_store", "matrix_market", "parquet")
