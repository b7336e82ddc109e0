"""Modules together with their tests against traits and gene sets, as the command and the report give them."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fabdask._errors import InputError
from fabdask._io.options import ReadOptions
from fabdask._io.side_tables import read_gene_sets
from fabdask._messages import flag, for_user
from fabdask._modules.modules import Modules, origin_of
from fabdask._modules.traits import against_traits
from fabdask._prepare.run_log import Observer, RunLog
from fabdask._store.location import Location


@dataclass(frozen=True)
class ModuleTests:
    modules: Modules
    traits: pd.DataFrame | None
    enrichment: pd.DataFrame | None
    warnings: list[str]
    """About the traits."""


@dataclass(frozen=True)
class RequestedTests:
    traits: Any
    columns: Any
    sets: Any
    storage_options: Mapping[str, Any] | None

    @classmethod
    def checked(cls, traits: Any, columns: Any, sets: Any, storage_options: Mapping[str, Any] | None) -> RequestedTests:
        """A slip should show before the modules are sought."""
        if traits is None and columns is not None:
            raise InputError(f"{flag('trait_columns')} chooses columns of a table of traits. Add {flag('traits')}.")
        if isinstance(traits, str | os.PathLike) and not Location.of(traits, storage_options).exists():
            raise InputError(f"{Location.of(traits)} does not exist. Check the path of {flag('traits')}.")
        read = None if sets is None else read_gene_sets(sets, ReadOptions(storage_options=storage_options))
        return cls(traits, columns, read, storage_options)

    def of(self, found: Modules, observer: Observer) -> ModuleTests:
        run_log, traits = RunLog(observer), None
        if self.traits is not None:
            given = self.traits, self.columns, self.storage_options
            traits = against_traits(found.eigengenes, origin_of(found).cohort, *given, run_log.warn)
        return ModuleTests(
            found,
            traits,
            None if self.sets is None else found.enrichment(self.sets),
            list(map(for_user, run_log.warnings)),
        )
