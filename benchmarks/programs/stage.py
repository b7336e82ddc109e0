"""What the programs that look inside a run share."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from pathlib import Path

from fabdask._engine.run import run_into_store
from fabdask._options.requests import split_keywords
from fabdask._prepare.plan import make_plan
from fabdask._progress import Observer
from fabdask._store.location import Location


def while_testing(meters: Callable[[], dict[str, float]], **keywords: object) -> dict[str, float]:
    """How far each meter moves from the first tile of a stored run to its last."""
    readings = []

    class Timing(Observer):
        def progress(self, stage: str, done: int, total: int) -> None:
            if stage == "Testing" and done in (0, total):
                readings.append({**meters(), "tiles": done})

    with tempfile.TemporaryDirectory(prefix="fabdask-") as folder:
        run_into_store(make_plan(*split_keywords(keywords), Timing()), Location.of(Path(folder, "r.zarr")), False)
    return {name: readings[1][name] - readings[0][name] for name in readings[0]}
