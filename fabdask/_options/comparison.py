"""The options of a comparison between two groups."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

from fabdask._options.declaring import Group, option
from fabdask._options.inputs import CohortInputs
from fabdask._options.request import Storing
from fabdask._options.settings import MAX_SEED, PLAIN_ADJUSTMENTS, CohortSettings, Settings

_SUBSET = {"metavar": "COLUMN=VALUE", "python": 'Or a mapping, as in ``{"cell_type": "B"}``.'}


@dataclass(frozen=True)
class _Groups:
    a: Any
    b: Any = None


@dataclass(frozen=True, kw_only=True)
class Comparison(CohortSettings, CohortInputs, _Groups):
    """What decides a comparison."""

    subset_a: Any = option(None, Group.COMMON, "The samples of the first group, by annotation.", "names", **_SUBSET)
    subset_b: Any = option(None, Group.COMMON, "Those of the second group.", "names", **_SUBSET)
    adjust: str = option("bh", Group.VALUES, "The FDR procedure.", PLAIN_ADJUSTMENTS)
    seed: int = option(0, Group.VALUES, "Of the random regroupings that calibrate the test.", int, high=MAX_SEED)

    def settings(self) -> Settings:
        names = {each.name for each in fields(Settings)} & {each.name for each in fields(self)}
        return Settings(**{name: getattr(self, name) for name in names}).resolved()


@dataclass(frozen=True, kw_only=True)
class ComparisonRequest(Storing, Comparison):
    """The arguments of `compare`."""
