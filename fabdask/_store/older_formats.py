"""The attributes of older results, as a new one would have them."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any


def upgraded(stored: Mapping[str, Any]) -> dict[str, Any]:
    if stored["format_version"] > 1:
        return dict(stored)
    external = {
        "name": stored["external"],
        "n_samples": stored["n_external_samples"],
        "n_genes_matched": stored["n_genes_matched"],
    }
    return {
        **stored,
        "kind": "correlation",
        "null_asked": stored["null"],
        "null_reason": "",
        "adjust_depth": 0,
        "depth": "unseen",
        "pseudobulk": "none",
        "externals": json.dumps([external] if stored["external"] else []),
        "doubts": json.dumps(
            [text for text in json.loads(stored["warnings"]) if "too small" in text or "depth" in text]
        ),
        "worth": "[]",
        "against": "",
        "levels": "{}",
    }
