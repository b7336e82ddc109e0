"""The run in which modules were found: its result, its data, and the few facts of them that are saved with modules."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from fabdask._errors import InputError
from fabdask._messages import as_flags, either, flag
from fabdask._modules.eigengenes import GeneVectors
from fabdask._modules.enrichment import mean_expression
from fabdask._modules.find_fine_modules import Dendrogram
from fabdask._modules.repeated_measures import subjects_of_run
from fabdask._options.modules import ModuleSettings
from fabdask._prepare.cohort import Cohort
from fabdask._prepare.reload_cohort import DataNeededError, reload_cohort
from fabdask._progress import Observer
from fabdask._result.dataset import as_result, outcome_of
from fabdask._result.saved_modules import check_same_run, inputs_behind
from fabdask._store.credentials import for_pickle
from fabdask._store.location import Location
from fabdask._store.module_folder import ModuleFolder
from fabdask._store.older_formats import upgraded
from fabdask._store.result import StoredResult


@dataclass(frozen=True)
class SampleFacts:
    """What the tests of traits need to know of the run's samples."""

    source_name: str
    are_named: bool
    design: list[list[float]] | None
    """Samples x the covariates that the run adjusted for."""
    subjects: tuple[str, list[str | None]] | None
    """If the run shows that samples belong together: what shows it, and each sample's subject."""


@dataclass
class ModuleOrigin:
    """The result and the data are opened when they are first needed, so most uses of saved modules need neither."""

    genes: list[str]
    fdr: float | None
    settings: ModuleSettings | None
    """The level and the settings are None for modules that were saved by fabdask 0.2, which did not record them."""
    graph: sparse.csr_array
    """r for each gene's strongest discoveries."""
    dendrogram: Dendrogram | None
    observer: Observer
    given_result: Any
    given_data: Any = None
    storage_options: Mapping[str, Any] | None = None
    broad: Any = None
    """For fine modules that were just found: the broad `Modules` in which they lie."""
    weights: np.ndarray | None = None
    """Each gene's weight in the eigengene of its module. It differs from its membership only if it has gaps."""
    recorded_path: str | None = None
    """Where the result was when the modules were saved."""
    recorded_run_id: str | None = None
    folder: ModuleFolder | None = None
    """Where the modules were opened from."""

    def __getstate__(self) -> dict[str, Any]:
        """A saved pickle holds no credentials. The result and the cohort see to their own."""
        state, options = dict(vars(self)), for_pickle(self.storage_options)[0]
        for name in ("given_result", "given_data"):
            if isinstance(state[name], str):
                options, state[name] = for_pickle(options, state[name])
        return state | {"storage_options": options}

    @property
    def detail(self) -> str:
        return self.settings.detail if self.settings else "broad"

    @property
    def run_id(self) -> str | None:
        """None for modules that were saved by fabdask 0.2."""
        return self.recorded_run_id if self.folder else self.attributes["run_id"]

    def inputs(self) -> list[Any]:
        """The files of the run and of its data, as far as they are known and still there."""
        with contextlib.suppress(InputError, OSError):
            return [self.given_data, *inputs_behind(self.result)]
        return [self.given_data, self.recorded_path]

    @cached_property
    def result(self) -> xr.Dataset:
        path = self.recorded_path
        if self.given_result is None and not (path and Location.of(path, self.storage_options).exists()):
            gone = f"{path} is no longer there" if path else "the saved modules do not say where it is"
            raise DataNeededError(
                f"This needs the result in which the modules were found, and {gone}. Give it with "
                f"{either(as_flags(flag('result')), 'Modules.open(folder, result, data)')}."
            )
        result = as_result(str(path) if self.given_result is None else self.given_result, self.storage_options)
        check_same_run(result, self.genes, self.graph, self.run_id)
        return result

    @cached_property
    def cohort(self) -> Cohort:
        cohort = reload_cohort(self.result, self.given_data, self.storage_options)
        if cohort.genes != self.genes:
            raise InputError(
                "These modules were found in a run that had its genes in another order. Give the result of that run."
            )
        return cohort

    @cached_property
    def vectors(self) -> GeneVectors:
        return GeneVectors(self.cohort)

    @cached_property
    def attributes(self) -> dict[str, Any]:
        return dict(self.result.attrs)

    @cached_property
    def expression(self) -> np.ndarray:
        return mean_expression(self.cohort)

    @cached_property
    def samples(self) -> SampleFacts:
        source, design = self.cohort.source, self.cohort.design
        covariates = None if design is None or design.shape[1] == 1 else design[:, 1:].tolist()
        return SampleFacts(source.name, source.named_samples, covariates, subjects_of_run(self.cohort, self.attributes))

    def original_samples(self, samples: list[str]) -> tuple[list[str], np.ndarray, np.ndarray]:
        """What the tested `samples` were before any were combined: names, rows in the data, and places in `samples`.

        The place is -1 where the run left out the subject.
        """
        record, places = outcome_of(self.result).result.cohort_record(), np.arange(len(samples))
        if "cells" not in record:
            return samples, record.get("rows", places), places
        return record["cells"].tolist(), record["cell_rows"], pd.Index(record["rows"]).get_indexer(record["cell_sums"])

    def to_json(self) -> bytes:
        """What is saved beside the tables."""
        path = self.recorded_path
        if self.given_result is not None or "result" in vars(self):
            run = self.result.encoding["fabdask"].result
            path = str(run.location) if isinstance(run, StoredResult) else path  # This leaves out any credentials.
        record = {
            "fdr": self.fdr,
            "settings": self.settings and asdict(self.settings),
            "result": path,
            "attributes": self.attributes,
            "samples": vars(self.samples),
            "weights": self.weights,
            "mean_expression": self.expression,
        }
        return json.dumps(record, default=lambda array: array.tolist()).encode()

    def restore(self, saved: bytes) -> None:
        """The reverse of `to_json`. Settings that this version does not know are ignored."""
        record, known = json.loads(saved), {each.name for each in fields(ModuleSettings)}
        if record["settings"]:
            self.settings = ModuleSettings(**{name: record["settings"][name] for name in known & {*record["settings"]}})
        self.fdr, self.recorded_path = record["fdr"], record["result"]
        self.samples = SampleFacts(**{each.name: record["samples"][each.name] for each in fields(SampleFacts)})
        self.expression = np.array(record["mean_expression"], dtype=float).reshape(len(self.genes))
        if record["weights"] is not None:
            self.weights = np.array(record["weights"], dtype=float).reshape(len(self.genes))
        if self.given_result is None:
            self.attributes = upgraded(record["attributes"])
