"""The plan of a run: every input read and checked, and nothing written yet."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from importlib import metadata
from typing import Any

import dask
import numpy as np
import scipy

from fabdask._checks import check_choice
from fabdask._errors import InputError
from fabdask._messages import flag
from fabdask._options.inputs import PRIOR_KINDS, CohortInputs, Inputs, tables_of
from fabdask._options.requests import GroupOptions
from fabdask._options.settings import PLAIN_ADJUSTMENTS, Settings
from fabdask._prepare.cohort import Cohort
from fabdask._prepare.cohorts import Cohorts, GroupCheck, choose_cohorts
from fabdask._prepare.join_second_table import check_options
from fabdask._prepare.option_checks import UNUSED_ANNOTATIONS, check_sources, leaves_annotations_unused, unused_options
from fabdask._prepare.priors import Priors, read_priors
from fabdask._prepare.run_log import RunLog
from fabdask._prepare.sample_annotations import parse_subset
from fabdask._prepare.scan import fingerprint
from fabdask._prepare.steps import CohortRequest
from fabdask._progress import Observer
from fabdask._stats.hidden_factors import FEWEST_GENES, MOST_FACTORS
from fabdask._stats.methods import method_of
from fabdask._stats.nulls import null_named
from fabdask._stats.tile_layout import Layout
from fabdask._store.older_formats import Rules, as_requested, following, rules, rules_of
from fabdask._store.result import FORMAT
from fabdask._version import __version__

MAX_TILES = 200_000
FINGERPRINTED = ("data", "external", "covariates", "external_covariates", "genes", "labels", *PRIOR_KINDS)


@dataclass(frozen=True)
class Plan:
    kind: str
    """The name of the analysis, which is that of its file in `_analyses/`."""
    settings: Settings
    cohorts: Cohorts
    layout: Layout
    run_log: RunLog
    make_again: Callable[[], Plan]
    """Makes the plan from the same request, silently."""
    priors: Priors = field(default_factory=Priors)
    decided: Mapping[str, Any] = field(default_factory=dict)
    """Further attributes of the result, which the analysis has decided."""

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
        groups = [{"name": one.name, "covariates": one.covariates, **one.description()} for one in self.cohorts.groups]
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
            **{
                name: json.dumps(fact) if isinstance(fact, list) else fact
                for name, fact in tested.description().items()
            },
            "n_external_samples": sum(cohort.n for cohort in others),
            "n_input_genes": len((tested.without_features or tested).source.genes),
            "n_genes": self.layout.n_columns,
            "n_rows": self.layout.n_rows,
            "n_genes_matched": int(np.count_nonzero(matched.any(axis=0))),
            "n_pairs": self.layout.n_pairs,
            **self.run_log.attributes(),
            **({"groups": json.dumps(groups)} if len(groups) > 1 else {}),
            **self.decided,
        }

    def differences(self, stored: Mapping[str, Any]) -> list[str]:
        """How a stored run differs from this one, in words.

        An earlier release may have made other values of the same request. Its result is still that of the request.
        """
        found, theirs = self._differences(stored), rules_of(stored)
        if found and theirs != rules():
            if theirs not in self._under_other_rules:
                self._under_other_rules[theirs] = self
                with contextlib.suppress(InputError), following(theirs):
                    self._under_other_rules[theirs] = self.make_again()
            return found if self._under_other_rules[theirs]._differences(stored) else []
        return found

    @cached_property
    def _under_other_rules(self) -> dict[Rules, Plan]:
        return {}

    def _differences(self, stored: Mapping[str, Any]) -> list[str]:
        stored = as_requested(stored, self.identity)
        inputs = {"data": "the tested data", "external": "the external cohort"}
        if (count := len(self.cohorts.groups)) > 1:
            inputs = {"data": "the first group", "external": "the second group" if count == 2 else "a later group"}
        inputs |= {"genes": "the choice of genes", "labels": "the genes' labels"}
        return [
            f"{inputs.get(what, what)} changed"
            if (what := name.removesuffix("_fingerprint")) != name
            else f"{name.removesuffix('_asked')} was {stored.get(name)} and is now {value}"
            for name, value in self.identity.items()
            if stored.get(name) != value
        ]


def plan_cohorts(
    kind: str,
    requests: Sequence[CohortRequest],
    inputs: CohortInputs,
    settings: Settings,
    observer: Observer,
    check_groups: GroupCheck | None = None,
) -> Plan:
    """The plan of any analysis of these cohorts. Raises InputError for anything that would stop the run later."""
    run_log, settings = RunLog(observer), settings.resolved()
    cohorts = choose_cohorts(requests, inputs, settings, run_log, check_groups)
    layout = Layout(cohorts.n_rows, len(cohorts.genes), settings.tile_size, bool(cohorts.against))
    n_rows, n_columns = layout.grid
    if (n_tiles := n_rows * n_columns - n_rows * (n_rows - 1) // 2) > MAX_TILES:
        raise InputError(
            f"{flag('tile_size', settings.tile_size)} cuts {layout.n_genes:,} genes into {n_tiles:,} tiles, and the "
            f"limit is {MAX_TILES:,}. Raise {flag('tile_size')}."
        )
    again = partial(plan_cohorts, kind, requests, inputs, settings, Observer(), check_groups)
    return Plan(kind, settings, cohorts, layout, run_log, again)


def plan_groups(
    kind: str,
    groups: Sequence[Any],
    options: GroupOptions,
    observer: Observer,
    check_groups: GroupCheck | None = None,
) -> Plan:
    """The plan of an analysis that tests several cohorts together. Each group is a data set or a `CohortRequest`."""
    check_choice("adjust", options.adjust, PLAIN_ADJUSTMENTS)
    requests = [one if isinstance(one, CohortRequest) else CohortRequest(one, options.subset) for one in groups]
    # Several files may each have a table of covariates. Otherwise every table describes all the cohorts.
    tables = tables_of(options.covariates)
    if len(tables) != len(requests) or any(asked.data is None for asked in requests):
        tables = [options.covariates] * len(requests)
    requests = [replace(asked, covariates=table) for asked, table in zip(requests, tables, strict=True)]
    plan = plan_cohorts(kind, requests, options, options.settings(), observer, check_groups)
    subsets = [parse_subset(asked.subset, flag("subset")) for asked in requests]
    if leaves_annotations_unused(options, plan.settings, any(subsets)):
        plan.run_log.warn(UNUSED_ANNOTATIONS)
    return plan


def make_plan(inputs: Inputs, settings: Settings, observer: Observer) -> Plan:
    """The plan of a test of correlation, with its prior information."""
    check_sources(inputs, settings.resolved())
    check_options(inputs)
    tested = CohortRequest(inputs.data, inputs.subset, inputs.covariates)
    plan = plan_cohorts("correlation", [tested, *_external_requests(inputs)], inputs, settings, observer)
    _warn_of_few_genes(plan.settings, plan.cohorts.tested, plan.layout.n_columns, plan.run_log)
    plan.run_log.warn(*unused_options(inputs, settings))
    _check_method(plan.settings, plan.cohorts, plan.layout, plan.run_log)
    again = partial(make_plan, inputs, settings, Observer())
    priors = read_priors(inputs, plan.cohorts, plan.cohorts.tested.correlation, plan.run_log)
    return replace(plan, priors=priors, make_again=again)


def _external_requests(inputs: Inputs) -> list[CohortRequest]:
    given, tables = tables_of(inputs.external), tables_of(inputs.external_covariates)
    if not given and parse_subset(inputs.external_subset, flag("external_subset")):
        given, tables = [None], tables or [inputs.covariates]
    if len(tables) not in (0, 1, len(given)):
        raise InputError(
            f"There are {len(tables)} tables of {flag('external_covariates')} for {len(given)} external cohorts. "
            "Give one table of all their samples, or one for each cohort, in the same order."
        )
    shared = CohortRequest(None, inputs.external_subset, None, "external", "external cohort", checks_samples=False)
    return [
        replace(shared, data=data, covariates=tables[number % len(tables)] if tables else None, own_file=data is None)
        for number, data in enumerate(given)
    ]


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
