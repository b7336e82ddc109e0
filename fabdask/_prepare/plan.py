"""The plan of a run: every input read and checked, and nothing written yet."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, partial
from importlib import metadata
from typing import Any, ClassVar

import dask
import numpy as np
import scipy

from fabdask._errors import InputError
from fabdask._messages import flag
from fabdask._options.inputs import PRIOR_KINDS, Inputs
from fabdask._options.settings import Settings
from fabdask._prepare.cohort import Cohort
from fabdask._prepare.cohorts import Cohorts, choose_cohorts
from fabdask._prepare.option_checks import check_sources, unused_options
from fabdask._prepare.priors import Priors, read_priors
from fabdask._prepare.run_log import Observer, RunLog, SilentObserver
from fabdask._prepare.scan import fingerprint
from fabdask._stats.correlations import correlation_named
from fabdask._stats.hidden_factors import FEWEST_GENES, MOST_FACTORS, HiddenFactors
from fabdask._stats.methods import method_of
from fabdask._stats.nulls import null_named
from fabdask._stats.tile_layout import Layout
from fabdask._store.older_formats import as_requested, earlier_rules, is_before_format_3
from fabdask._store.result import FORMAT
from fabdask._store.run_records import GeneRecord, Provenance, Recipe
from fabdask._version import __version__

MAX_TILES = 200_000
FINGERPRINTED = ("data", "external", "covariates", "external_covariates", "genes", "labels", *PRIOR_KINDS)


@dataclass(frozen=True)
class Plan:
    settings: Settings
    cohorts: Cohorts
    priors: Priors
    layout: Layout
    run_log: RunLog
    make_again: Callable[[], Plan]
    """Makes the plan from the same request, silently."""

    kind: ClassVar[str] = "correlation"
    cohort_names: ClassVar[tuple[str, str]] = "the tested data", "the external cohort"
    """How messages speak of the first cohort and of the others."""

    @property
    def position(self) -> np.ndarray:
        """Each gene's place among the tested genes, in the input's order."""
        return np.argsort(np.argsort(self.cohorts.tested.columns))

    @property
    def sources(self) -> list[str]:
        """The names of the sources of prior information, in the order in which tiles see them."""
        return [*(cohort.name for cohort in self.cohorts.externals), *self.priors.names]

    @cached_property
    def identity(self) -> dict[str, Any]:
        """What must be the same for one run to carry on another's work, in types that any file format can hold."""
        tested, *others = self.cohorts.all
        prints = {
            "data": tested.fingerprint,
            "external": " ".join(cohort.fingerprint for cohort in others),
            "covariates": tested.covariates_fingerprint,
            "external_covariates": " ".join(cohort.covariates_fingerprint for cohort in others),
            "genes": fingerprint(self.cohorts.genes, self.cohorts.n_rows),
            "labels": fingerprint(self.cohorts.symbols) if self.cohorts.symbols else "",
            **self.priors.fingerprints,
        }
        settings = self.settings.as_attributes()
        settings["null_asked"] = settings.pop("null")
        return {**settings, **{f"{name}_fingerprint": prints.get(name, "") for name in FINGERPRINTED}}

    @property
    def run_id(self) -> str:
        return fingerprint(self.identity)

    def attributes(self) -> dict[str, Any]:
        """All that is known of the run so far. The format keeps every cohort but the first under "external"."""
        tested, *others = self.cohorts.all
        versions = {module.__name__: module.__version__ for module in (np, scipy, dask)} | {"zarr": _zarr_version()}
        matched = np.array([(cohort.without_features or cohort).columns >= 0 for cohort in others], dtype=bool)
        described = [
            {"name": cohort.name, "n_samples": cohort.n, "n_genes_matched": int(np.count_nonzero(has))}
            for cohort, has in zip(others, matched, strict=True)
        ]
        return {
            **FORMAT.stamp,
            **self.identity,
            "kind": self.kind,
            "run_id": self.run_id,
            "fabdask_version": __version__,
            "versions": json.dumps(versions),
            "null": self.settings.null,
            "data": tested.name,
            "against": self.cohorts.against,
            "levels": json.dumps(self.cohorts.levels),
            "depth": tested.depth,
            "external": ", ".join(cohort.name for cohort in others),
            "externals": json.dumps(described),
            "covariates": json.dumps(tested.covariates),
            "external_covariates": json.dumps([*{name: 0 for cohort in others for name in cohort.covariates}]),
            **{kind: self.priors.descriptions.get(kind, "") for kind in PRIOR_KINDS},
            **as_attributes(tested.description()),
            "n_external_samples": sum(cohort.n for cohort in others),
            "n_input_genes": len((tested.without_features or tested).source.genes),
            "n_genes": self.layout.n_columns,
            "n_rows": self.layout.n_rows,
            "n_genes_matched": int(np.count_nonzero(matched.any(axis=0))),
            "n_pairs": self.layout.n_pairs,
            **self.run_log.attributes(),
        }

    def differences(self, stored: Mapping[str, Any]) -> list[str]:
        """How a stored run differs from this one, in words.

        An earlier release may have made other values of the same request. Its result is still that of the request.
        """
        found = self._differences(stored)
        return [] if found and is_before_format_3(stored) and not self._as_released._differences(stored) else found

    @cached_property
    def _as_released(self) -> Plan:
        with contextlib.suppress(InputError), earlier_rules():
            return self.make_again()
        return self

    def _differences(self, stored: Mapping[str, Any]) -> list[str]:
        stored = as_requested(stored, self.identity)
        if stored["kind"] != self.kind:
            return [f"it is a {'comparison of two groups' if stored['kind'] == 'comparison' else 'test of one cohort'}"]
        inputs = dict(zip(("data", "external"), self.cohort_names, strict=True))
        inputs |= {"genes": "the choice of genes", "labels": "the genes' labels"}
        return [
            f"{inputs.get(what, what)} changed"
            if (what := name.removesuffix("_fingerprint")) != name
            else f"{name.removesuffix('_asked')} was {stored.get(name)} and is now {value}"
            for name, value in self.identity.items()
            if stored.get(name) != value
        ]


def as_attributes(facts: Mapping[str, Any]) -> dict[str, Any]:
    """Lists become JSON text, which any file format can hold."""
    return {name: json.dumps(value) if isinstance(value, list) else value for name, value in facts.items()}


def make_plan(inputs: Inputs, settings: Settings, observer: Observer, checks_samples: bool = True) -> Plan:
    """Raises InputError for anything that would stop the run later."""
    run_log = RunLog(observer)
    given, settings = settings, settings.resolved()
    check_sources(inputs, settings)
    cohorts = choose_cohorts(inputs, settings, run_log, checks_samples)
    layout = checked_layout(cohorts, settings)
    _warn_of_few_genes(settings, cohorts.tested, layout.n_columns, run_log)
    run_log.warn(*unused_options(inputs, given))
    _check_method(settings, cohorts, layout, run_log)
    return Plan(
        settings,
        cohorts,
        read_priors(inputs, cohorts, correlation_named(settings.correlation), run_log),
        layout,
        run_log,
        partial(make_plan, inputs, given, SilentObserver(), checks_samples),
    )


def checked_layout(cohorts: Cohorts, settings: Settings) -> Layout:
    layout = Layout(cohorts.n_rows, len(cohorts.genes), settings.tile_size, bool(cohorts.against))
    n_rows, n_columns = layout.grid
    if (n_tiles := n_rows * n_columns - n_rows * (n_rows - 1) // 2) > MAX_TILES:
        raise InputError(
            f"{flag('tile_size', settings.tile_size)} cuts {layout.n_genes:,} genes into {n_tiles:,} tiles, and the "
            f"limit is {MAX_TILES:,}. Raise {flag('tile_size')}."
        )
    return layout


def _warn_of_few_genes(settings: Settings, cohort: Cohort, n_genes: int, run_log: RunLog) -> None:
    """The fewer the genes for each sample, the smaller the module that counts as a hidden factor."""
    if settings.adjust_hidden and FEWEST_GENES <= n_genes < (enough := 5 * min(cohort.n, MOST_FACTORS)):
        run_log.warn(
            f"With {n_genes:,} genes on {cohort.n:,} samples, {flag('adjust_hidden')} also damps small modules, and "
            f"will find few pairs. Test at least {enough:,} genes, and name those that matter with "
            f"{flag('genes_of_interest')}."
        )


def _check_method(settings: Settings, cohorts: Cohorts, layout: Layout, run_log: RunLog) -> None:
    method = method_of(settings)
    n = cohorts.tested.n - cohorts.tested.n_covariates
    if settings.null != "auto":
        for message in null_named(settings.null).validity_warnings(n, layout.n_pairs):
            run_log.warn_of_validity(message)
    for doubt in method.doubts(n, max(layout.pairs_in(index) for index in layout.tiles()[:3])):
        run_log.warn_of_validity(doubt)


@cache
def _zarr_version() -> str:
    """Zarr's version, found without importing it, which is slow."""
    return metadata.version("zarr")


def provenance_of(
    plan: Plan, profile: np.ndarray, shapes: np.ndarray | None, hidden: HiddenFactors | None
) -> Provenance:
    cohort, symbols = plan.cohorts.tested.without_features or plan.cohorts.tested, plan.cohorts.symbols
    recipe = recipe_of(cohort, plan.cohorts.reading, profile[plan.layout.first_column :], hidden)
    return Provenance(GeneRecord(shapes, np.array(symbols) if symbols else None), recipe)


def recipe_of(cohort: Cohort, reading: dict[str, Any], profile: np.ndarray, hidden: HiddenFactors | None) -> Recipe:
    more: dict[str, np.ndarray] = {}
    if cohort.transform.share is not None and cohort.transform.dispersion is not None:
        more.update(
            share=cohort.transform.share[cohort.columns], dispersion=cohort.transform.dispersion[cohort.columns]
        )
    if cohort.cells:
        names, rows, codes = cohort.cells
        more.update(cells=np.array(names), cell_rows=rows, cell_sums=codes, sums=np.array(cohort.source.samples))
    if cohort.transform.library_sizes is not None:
        more.update(library_sizes=cohort.transform.library_sizes[cohort.rows])
    if hidden:
        more.update(factor_vectors=hidden.vectors, factor_ratios=hidden.ratios, factor_strengths=hidden.strengths)
    sketch = profile["sketch"].copy()
    return Recipe(np.array(json.dumps(reading)), np.array(cohort.samples), cohort.rows, sketch, cohort.design, **more)
