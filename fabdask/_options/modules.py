"""The options that decide modules, and the names of modules."""

from __future__ import annotations

import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from fabdask._errors import InputError
from fabdask._messages import flag
from fabdask._options.declaration import Group, declared, option
from fabdask._options.requests import ProgressOptions
from fabdask._options.settings import MAX_SEED

Detail = Literal["auto", "broad", "fine"]
MIN_SIZES = {"broad": 20, "fine": 5}


@dataclass(frozen=True, kw_only=True)
class ModuleSettings:
    detail: Detail = option(
        "auto",
        Group.MODULES,
        "Broad modules are a few large programmes of expression, and fine modules are the size of a pathway. With "
        f"auto they are fine if the run had {flag('adjust_hidden', True)}, and otherwise broad.",
        Detail,
    )
    signed: bool = option(
        False,
        Group.MODULES,
        "Keep genes that move in opposite directions in separate broad modules. Fine modules always do.",
        bool,
    )
    min_size: int | None = option(
        None,
        Group.MODULES,
        f"The fewest genes in a module. The default is {MIN_SIZES['broad']} for broad modules and {MIN_SIZES['fine']} "
        "for fine ones.",
        int,
        low=3,
    )
    merge: float = option(
        0.75, Group.MODULES, "Broad modules whose eigengenes correlate above this are merged.", float, high=1
    )
    min_membership: float = option(
        0.3, Group.MODULES, "The least correlation of a gene with the eigengene of its broad module.", float, high=1
    )
    resolution: float = option(
        1.0, Group.MODULES, "A higher value gives more and smaller broad modules.", float, low=0.01, high=100
    )
    seed: int = option(
        0,
        Group.MODULES,
        "The random seed of the search for broad modules, and of the test of preservation.",
        int,
        high=MAX_SEED,
    )

    def checked(self) -> ModuleSettings:
        values = {
            name: one.checked(name, value)
            for name, (one, default) in declared(ModuleSettings).items()
            if (value := getattr(self, name)) is not default
        }
        return ModuleSettings(**values)

    def resolved(self, attributes: Mapping[str, Any]) -> ModuleSettings:
        """With the level of detail and the least size that suit a run with these attributes."""
        automatic: Detail = "fine" if attributes.get("adjust_hidden") else "broad"
        settings = replace(self, detail=automatic) if self.detail == "auto" else self
        return replace(settings, min_size=settings.fewest_genes)

    @property
    def fewest_genes(self) -> int:
        return self.min_size or MIN_SIZES["fine" if self.detail == "fine" else "broad"]


@dataclass(frozen=True)
class _ModuleInputs:
    result: Any
    data: Any = None


@dataclass(frozen=True, kw_only=True)
class ModuleRequest(ProgressOptions, ModuleSettings, _ModuleInputs):
    """The arguments of `modules`."""

    fdr: float = option(
        0.05, Group.COMMON, "Modules are built from the discoveries at this false discovery rate.", float, high=1
    )
    storage_options: Any = option(None, Group.READING, "Options for fsspec, which are used for every URL.", None)


def module_name(number: object) -> str:
    """A module's name, such as M0, for places where a bare number would be taken for a position or a value."""
    return f"M{number}"


def module_number(module: object, n_modules: int) -> int:
    """The number of a module that is given as 0, "0" or "M0"."""
    if not n_modules:
        raise InputError(f"There are no modules, and so no module {module!r}.")
    named = isinstance(module, str | numbers.Integral) and re.fullmatch(r"[Mm]?([0-9]{1,9})", str(module).strip())
    if not named or int(named[1]) >= n_modules:
        last = n_modules - 1
        raise InputError(
            f"There is no module {module!r}. Give a number from 0 to {last}, or a name from M0 to {module_name(last)}."
        )
    return int(named[1])
