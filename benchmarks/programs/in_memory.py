"""numpy.corrcoef, with SciPy's t test and BH, timed without the imports and the reading."""

import sys
import time

import numpy as np
import pandas as pd
import scipy.stats  # noqa: F401
from classical import announce, qvalues, triangle

data = pd.read_parquet(sys.argv[1]).to_numpy()
began = time.perf_counter()
q = qvalues(triangle(np.corrcoef(data)), data.shape[1])
announce(q, inner_seconds=time.perf_counter() - began)
