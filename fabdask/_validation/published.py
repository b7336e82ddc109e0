"""Figures and settings from elsewhere, to print beside ours.

All but AdaPT's are from Ding and Dunson, "Using prior information to boost power in correlation structure support
recovery" (arXiv 2111.11278).
"""

from __future__ import annotations

import math
from typing import Any

SETTINGS: dict[str, Any] = {"null": "fisher", "max_offset": math.inf}

# (samples, genes): FAB's size, its power, and its gain in power over UMPU.
EXTERNAL_TABLE = {
    (50, 50): (0.0498, 0.1854, 0.2377),
    (50, 100): (0.0517, 0.1910, 0.2158),
    (50, 200): (0.0512, 0.1940, 0.2380),
    (100, 50): (0.0490, 0.2822, 0.1739),
    (100, 100): (0.0490, 0.2870, 0.2028),
    (100, 200): (0.0501, 0.3032, 0.1890),
    (200, 50): (0.0459, 0.4008, 0.1406),
    (200, 100): (0.0475, 0.4052, 0.1252),
    (200, 200): (0.0514, 0.4213, 0.1319),
}
BOOTSTRAP_TABLE = {
    (50, 50): (0.0614, 0.2011, 0.1864),
    (50, 100): (0.0525, 0.1803, 0.1655),
    (50, 200): (0.0558, 0.1901, 0.1684),
    (100, 50): (0.0549, 0.2682, 0.1161),
    (100, 100): (0.0536, 0.2743, 0.1415),
    (100, 200): (0.0515, 0.2833, 0.1419),
    (200, 50): (0.0588, 0.3933, 0.1088),
    (200, 100): (0.0506, 0.4099, 0.1001),
    (200, 200): (0.0517, 0.4037, 0.1021),
}

CASE_SETTINGS: dict[int, dict[str, Any]] = {
    1: {**SETTINGS, "method": "bootstrap", "group_size": 120, "degree": 1, "intercept": False},
    2: {**SETTINGS, "method": "bootstrap", "group_size": 120, "degree": 1, "ridge": 0.01},
}
CASE_SHAPES = {
    1: {"n_samples": 107, "n_external": 519, "n_genes": 69},
    2: {"n_samples": 206, "n_external": 61, "n_genes": 67},
}
CASE_COUNTS = {1: (31, 38), 2: (88, 96)}
"""Listed pairs with p < 0.05, by UMPU and by FAB."""

ADAPT_DISCOVERIES = {(1, "listed"): 92, (2, "listed"): 1148, (1, "all"): 1230, (2, "all"): 21749}
"""At FDR 0.05, by case and genes: R's adaptMT::adapt_glm on UMPU's p-values, with a natural spline of |external z|
with 6 degrees of freedom. These are reference figures, which no study here reruns."""
