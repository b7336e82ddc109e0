"""The options that decide modules."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from fabdask._options.declaration import Group, declared, option
from fabdask._options.requests import ProgressOptions
from fabdask._options.settings import MAX_SEED


@dataclass(frozen=True, kw_only=True)
class ModuleSettings:
    signed: bool = option(False, Group.MODULES, "Keep genes that move in opposite ways in separate modules.", bool)
    min_size: int = option(20, Group.MODULES, "The fewest genes in a module.", int, low=3)
    merge: float = option(0.75, Group.MODULES, "Merge modules whose eigengenes correlate above this.", float, high=1)
    min_membership: float = option(
        0.3, Group.MODULES, "The least correlation of a gene with its module's eigengene.", float, high=1
    )
    resolution: float = option(1.0, Group.MODULES, "Higher gives more and smaller modules.", float, low=0.01, high=100)
    seed: int = option(0, Group.MODULES, "Of the search for modules.", int, high=MAX_SEED)

    def checked(self) -> ModuleSettings:
        values = {name: one.checked(name, getattr(self, name)) for name, (one, _) in declared(ModuleSettings).items()}
        return ModuleSettings(**values)


@dataclass(frozen=True)
class _Given:
    result: Any
    data: Any = None


@dataclass(frozen=True, kw_only=True)
class ModuleRequest(ProgressOptions, ModuleSettings, _Given):
    """The arguments of `modules`."""

    fdr: float = option(0.05, Group.COMMON, "Modules are built from the discoveries at this level.", float, high=1)
    storage_options: Any = option(None, Group.READING, "For fsspec, for every URL.", None)


def module_name(number: object) -> str:
    """A module's name, such as M0, for places where a bare number would be taken for a position or a value."""
    return f"M{number}"
