"""The bare double-precision products for the triangles of two cohorts, on all cores."""

import json
import sys
import time

import numpy as np

n_genes, n_samples = map(int, sys.argv[1:])
side = min(n_genes, 2000)
data = np.random.default_rng(0).random((n_genes // side, side, n_samples))
out = data[0, :, :500] @ data[0, :, :500].T
began = time.perf_counter()
for _ in range(2):
    for i, block in enumerate(data):
        for other in [block, *data[i + 1 :]]:  # A block times itself takes BLAS's symmetric product.
            np.matmul(block, other.T, out=out)
print(json.dumps({"inner_seconds": (time.perf_counter() - began) * (n_genes / side / len(data)) ** 2}))
