"""The bare single-precision product of resample counts and pair products, on all cores."""

import json
import sys
import time

import numpy as np

n_genes, n_samples, n_bootstrap = map(int, sys.argv[1:])
n_pairs, batch = n_genes * (n_genes - 1) // 2, 8192
rng = np.random.default_rng(0)
products, counts = (rng.random(shape, np.float32) for shape in ((batch, n_samples), (n_samples, n_bootstrap)))
out = products @ counts
began = time.perf_counter()
for start in range(0, n_pairs, batch):
    rows = slice(min(batch, n_pairs - start))
    np.matmul(products[rows], counts, out=out[rows])
print(json.dumps({"inner_seconds": time.perf_counter() - began}))
