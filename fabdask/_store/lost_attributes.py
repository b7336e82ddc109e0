"""The attributes of a store of release 0.3 or earlier, after another program has replaced those of its root.

These releases kept no copy. `run/plan.json` has what was known when the run began, and the records give the rest.
"""

from __future__ import annotations

import json
from bisect import bisect_left
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtr

from fabdask._store.arrays import StoredArray
from fabdask._store.location import Location
from fabdask._store.run_records import load

_ARRAYS = "r n prior_mean prior_var unsupported group max_score r_a r_b n_a n_b score"
_WARNING = (
    "Another program has replaced the attributes of this result. Its p-values and q-values are intact, but the "
    "warnings of its run, what each prior added, and the effective sizes of adjusted groups may be missing. "
    "Replace it with a new run to have them again."
)


def recovered(location: Location, planned: dict[str, Any], members: list[str]) -> dict[str, Any] | None:
    """The attributes of the finished store, which has these `members` of its own. None if they cannot be told."""
    if "run_id" not in planned:  # All is known of an expression store from the start.
        return planned

    def record(name: str) -> dict[str, np.ndarray]:
        return load(location / "run" / f"{name}.npz", planned["run_id"])

    summary, arrays = record("summary"), [name for name in _ARRAYS.split() if name in members]
    tiles = (location / "run" / "tiles").children() if "unsupported" in arrays else []
    found = planned | {
        "arrays": " ".join(arrays),
        "n_tested": int(summary["fab_counts"].sum()),
        "n_unsupported": sum(int(record(f"tiles/{name.removesuffix('.npz')}")["n_unsupported"]) for name in tiles),
    }
    for name in {"warnings", "python_warnings"} & set(planned):
        found[name] = json.dumps([*json.loads(planned[name]), _WARNING])
    if planned["null"] == "auto":
        found["null"] = "guarded" if "shapes" in record("genes") else "exact"
        found["null_reason"] = "the data called for it"
    if planned.get("adjust_hidden") and "r" in arrays:
        found["factor_strengths"] = json.dumps(record("recipe")["factor_strengths"].round(6).tolist())
        found["n_effective"] = _effective_size(location, found, summary["sample"])
    return found if found.get("n_effective", True) else None


def _effective_size(location: Location, attributes: dict[str, Any], sample: np.ndarray) -> int | None:
    """The sample size under which the sampled pairs got their classical p-values, or None if none fits.

    Missing values and the guarded null only raise a p-value, and leave many as they are. So the size is the least under
    which no stored p-value is too small. That needs pairs without missing values, and no `least_r`.
    """
    sample = sample[(sample["log10_p_umpu"] < -0.1) & (sample["log10_p_umpu"] > -30)]
    z = np.abs(sample["z"]).astype(float)

    def ratios(m: int) -> np.ndarray:
        is_fisher = attributes["null"] == "fisher"
        p = 2 * (ndtr(-z * np.sqrt(m - 3)) if is_fisher else stdtr(m - 2, -np.sinh(z) * np.sqrt(m - 2)))
        return np.log10(np.maximum(p, 1e-300)) / sample["log10_p_umpu"]

    r, n = (StoredArray(location / name)[:1024, :1024] for name in ("r", "n"))
    complete = n[~np.isnan(r)] == attributes["n_samples"]
    if attributes["least_r"] or not len(z) or complete.sum() <= 0.1 * complete.size:
        return None
    size = bisect_left(range(attributes["n_samples"] + 1), 1 - 1e-5, lo=4, key=lambda m: ratios(m).min())
    return size if np.mean(np.abs(ratios(size) - 1) < 1e-5) > 0.01 else None
