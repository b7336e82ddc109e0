"""dask.array.corrcoef on threads, with SciPy's t test and BH."""

import sys

import dask.array as da
from classical import announce, qvalues, read, triangle

data = read(sys.argv[1])
r = da.corrcoef(da.from_array(data, chunks=(2000, -1)))
announce(qvalues(triangle(r.compute()), data.shape[1]), tasks=len(r.dask))
