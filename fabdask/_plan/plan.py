"""The plan of a run: every input read and checked, and nothing written yet."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import Any

import dask
import numpy as np
import scipy
import zarr

from fabdask._errors import InputError
from fabdask._options import Settings
from fabdask._plan.cohorts import Cohorts, choose_cohorts
from fabdask._plan.inputs import Inputs
from fabdask._plan.journal import Journal, Observer
from fabdask._plan.priors import KINDS, Priors, read_priors
from fabdask._plan.sample_facts import parse_subset
from fabdask._plan.survey import fingerprint
from fabdask._stats.layout import Layout
from fabdask._stats.methods import bootstrap
from fabdask._stats.tile import Rules
from fabdask._storage.result import FORMAT
from fabdask._version import __version__
from fabdask._words import as_names

MAX_TILES = 200_000
FINGERPRINTED = ("data", "external", "covariates", "external_covariates", "genes", *KINDS)


@dataclass(frozen=True)
class Plan:
    settings: Settings
    cohorts: Cohorts
    priors: Priors
    layout: Layout
    journal: Journal

    @property
    def rules(self) -> Rules:
        return Rules(self.settings.null, self.settings.max_offset, self.cohorts.tested.n_covariates)

    @property
    def position(self) -> np.ndarray:
        """Each gene's place among the tested genes, in the input's order."""
        return np.argsort(np.argsort(self.cohorts.tested.columns))

    @cached_property
    def identity(self) -> dict[str, Any]:
        """What must be the same for one run to carry on another's work, in types that any file format can hold."""
        tested, external = self.cohorts.tested, self.cohorts.external
        prints = {
            "data": tested.fingerprint,
            "external": external.fingerprint if external else "",
            "covariates": tested.covariates_fingerprint,
            "external_covariates": external.covariates_fingerprint if external else "",
            "genes": fingerprint(self.cohorts.genes, self.cohorts.n_rows),
            **self.priors.fingerprints,
        }
        return {
            **{name: _plain(value) for name, value in asdict(self.settings).items()},
            **{f"{name}_fingerprint": prints.get(name, "") for name in FINGERPRINTED},
        }

    @property
    def run_id(self) -> str:
        return fingerprint(self.identity)

    def attributes(self) -> dict[str, Any]:
        """All that is known of the run so far."""
        tested, external = self.cohorts.tested, self.cohorts.external
        versions = {module.__name__: module.__version__ for module in (np, scipy, dask, zarr)}
        return {
            **FORMAT.stamp,
            **self.identity,
            "run_id": self.run_id,
            "fabdask_version": __version__,
            "versions": json.dumps(versions),
            "data": tested.name,
            "external": external.name if external else "",
            "covariates": json.dumps(tested.covariates),
            "external_covariates": json.dumps(external.covariates if external else []),
            **{kind: self.priors.descriptions.get(kind, "") for kind in KINDS},
            "n_samples": tested.n,
            "n_covariates": tested.n_covariates,
            "n_external_samples": external.n if external else 0,
            "n_input_genes": len(tested.source.genes),
            "n_genes": self.layout.n_genes,
            "n_rows": self.layout.n_rows,
            "n_genes_matched": int(np.count_nonzero(external.columns >= 0)) if external else 0,
            "n_pairs": self.layout.n_pairs,
            "warnings": json.dumps(self.journal.warnings),
            "dropped": json.dumps(self.journal.dropped),
        }

    def differences(self, stored: Mapping[str, Any]) -> list[str]:
        """How a stored run differs from this one, in words."""
        changed = [name for name, value in self.identity.items() if stored.get(name) != value]
        settings = {field.name for field in fields(Settings)}
        return [
            f"{name} was {stored.get(name)} and is now {self.identity[name]}"
            if name in settings
            else f"{_INPUT_WORDS.get(name, name.removesuffix('_fingerprint'))} changed"
            for name in changed
        ]


_INPUT_WORDS = {
    "data_fingerprint": "the tested data",
    "external_fingerprint": "the external cohort",
    "genes_fingerprint": "the choice of genes",
}


def _plain(value: Any) -> Any:
    if value is None or value == math.inf:
        return str(value).lower()
    return int(value) if isinstance(value, bool) else value


def make_plan(inputs: Inputs, settings: Settings, observer: Observer) -> Plan:
    """Raises InputError for anything that would stop the run later."""
    journal = Journal(observer)
    given, settings = settings, settings.resolved()
    _check_sources(inputs, settings)
    cohorts = choose_cohorts(inputs, settings, journal)
    layout = Layout(cohorts.n_rows, len(cohorts.genes), settings.tile_size)
    n_rows, n_columns = layout.grid
    if (n_tiles := n_rows * n_columns - n_rows * (n_rows - 1) // 2) > MAX_TILES:
        raise InputError(
            f"tile_size {settings.tile_size} cuts {layout.n_genes:,} genes into {n_tiles:,} tiles, and the limit is "
            f"{MAX_TILES:,}. Raise --tile-size."
        )
    _check_method(given, settings, cohorts, layout, journal)
    return Plan(settings, cohorts, read_priors(inputs, cohorts, settings.transform, journal), layout, journal)


def _check_sources(inputs: Inputs, settings: Settings) -> None:
    subsets = parse_subset(inputs.subset, "--subset"), parse_subset(inputs.external_subset, "--external-subset")
    has_cohort = inputs.external is not None or bool(subsets[1])
    has_any = has_cohort or any(getattr(inputs, kind) is not None for kind in KINDS)
    if settings.method == "external" and not has_cohort and inputs.prior_matrix is None:
        raise InputError(
            'The method "external" needs another cohort. Give one with --external or --prior-matrix, '
            'or use the method "pooled".'
        )
    if not settings.intercept and not has_any:
        raise InputError("Without an intercept and without prior information there is nothing to fit. Add either.")
    if inputs.external_covariates is not None and not has_cohort:
        raise InputError("--external-covariates is given, but no external cohort. Add --external.")
    if inputs.annotations is not None and not (any(subsets) or as_names(inputs.covariate_columns)):
        raise InputError("--annotations is given, but nothing uses it. Add --subset or --covariate-columns.")


def _check_method(given: Settings, settings: Settings, cohorts: Cohorts, layout: Layout, journal: Journal) -> None:
    unused = {"pooled": ["group_size"], "external": ["degree", "intercept", "ridge"]}.get(settings.method, [])
    for name in unused:
        if getattr(given, name) != getattr(Settings, name):
            journal.warn(f'{name} has no effect on the method "{settings.method}".')
    n = cohorts.tested.n - cohorts.tested.n_covariates
    if settings.null == "fisher" and layout.n_pairs > 10**5 and n < 200:
        journal.warn(
            f'With {n} samples the null "fisher" gives p-values that are too small far in the tail, where '
            f'{layout.n_pairs:,} tests are decided. The null "exact" does not.'
        )
    if settings.method != "bootstrap":
        return
    assert settings.group_size is not None
    tile_pairs = max(layout.pairs_in(index) for index in layout.tiles()[:3])
    size = min(settings.group_size, tile_pairs)
    if size > bootstrap.MAX_GROUP:
        raise InputError(
            f"Bootstrap groups of {size:,} pairs are too large: the limit is {bootstrap.MAX_GROUP:,}. Lower "
            '--group-size, or use the method "pooled", which treats a whole tile as one group.'
        )
    if size > bootstrap.safe_group_size(n):
        journal.warn(
            f"Bootstrap groups of {size:,} pairs on {n:,} samples do not hold the Type I error: p-values will be too "
            f'small. Use --group-size {bootstrap.safe_group_size(n)} or less, or the method "pooled"; '
            "`fabdask calibrate` measures the error on your data."
        )
    elif size > 1 and n < bootstrap.FEW_SAMPLES:
        journal.warn(
            f"With {n} samples the bootstrap does not hold the Type I error, even in small groups: p-values will be "
            'somewhat too small. Use the method "pooled"; `fabdask calibrate` measures the error on your data.'
        )
    if settings.n_bootstrap < 20 * size:
        journal.warn(
            f"{settings.n_bootstrap} resamples are too few for groups of {size:,} pairs, and p-values may be too "
            f"small. Raise --n-bootstrap to {20 * size:,} or more, or lower --group-size."
        )
