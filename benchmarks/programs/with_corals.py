"""CorALS's full correlation matrix, with its own p-values and BH."""

import sys

from classical import announce, read, triangle
from corals.correlation.full.default import cor_full
from corals.correlation.utils import derive_pvalues, multiple_test_correction

data = read(sys.argv[1]).T
p = derive_pvalues(triangle(cor_full(data)), len(data))
announce(multiple_test_correction(p, data.shape[1], method="fdr_bh", minimal_pvalues=True))
