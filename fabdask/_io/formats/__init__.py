"""The file formats. To add one, write a module with `recognises(file)` and `read(file)`, and list it here."""

from fabdask._io.formats import gct, geo, hdf5, matrix_market, parquet, xlsx

# The first to recognise a file reads it, so binary formats come first. Any other file is read as delimited text.
FILE_FORMATS = (hdf5, parquet, xlsx, matrix_market, gct, geo)

# Each has a `read_folder` that returns None for other folders. They are imported late, since Zarr is slow to import.
FOLDER_FORMATS = ("zarr_store", "matrix_market", "parquet")
