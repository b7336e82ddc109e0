"""numpy.corrcoef, with SciPy's t test and BH."""

import sys

import numpy as np
from classical import announce, qvalues, read, triangle

data = read(sys.argv[1])
announce(qvalues(triangle(np.corrcoef(data)), data.shape[1]))
