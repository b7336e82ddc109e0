"""The cohorts of a finished run, read again from its data, and other cohorts that are prepared in the same way."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fabdask._errors import InputError
from fabdask._io.expression import read_expression
from fabdask._io.gene_names import match_across, match_genes
from fabdask._io.options import ReadOptions
from fabdask._messages import first_few, flag
from fabdask._options.inputs import CohortInputs, tables_of
from fabdask._options.settings import Settings
from fabdask._prepare.bounded_memory import read_columns, scratch_array
from fabdask._prepare.cohort import AGREEMENT, Cohort, not_the_data
from fabdask._prepare.genes import match_source
from fabdask._prepare.independence import ScannedSamples, check_cohorts, shared_genes
from fabdask._prepare.join_second_table import read_matched_table
from fabdask._prepare.read_options import cohort_options
from fabdask._prepare.run_log import RunLog
from fabdask._prepare.scan import ScanRequest, scan
from fabdask._prepare.steps import CohortBuilder, CohortRequest
from fabdask._progress import Observer
from fabdask._stats.correlations import correlation_named
from fabdask._stats.counts import Transform
from fabdask._stats.hidden_factors import FEWEST_GENES, estimate_hidden_factors, too_few_genes
from fabdask._store.location import Location
from fabdask._store.older_formats import following, rules_of
from fabdask._store.run_attributes import described_cohorts
from fabdask._store.source import DenseMatrix, Source

_ABOUT_GENES = {"gene_list", "exclude_genes", "genes_of_interest", "gene_labels"}
_PREPARING = ("transform", "subject", "pseudobulk", "adjust_depth")


class DataNeededError(InputError):
    """The data is neither given nor where the run found it."""


def reload_groups(result: xr.Dataset, data: Any, storage_options: Mapping[str, Any] | None) -> list[Cohort]:
    """Each cohort that the run tested. `data` is a table for each, or one that has them all."""
    count, given = len(described_cohorts(result.attrs)), tables_of(data) or [None]
    if len(given) not in (1, count):
        read = {1: "one", 2: "at most two"}.get(count, f"at most {count:,}")
        raise InputError(f"{flag('data')} gives {len(given)} tables, and the run read {read}.")
    return [reload_cohort(result, given[number % len(given)], storage_options, number) for number in range(count)]


def reload_cohort(
    result: xr.Dataset, data: Any = None, storage_options: Mapping[str, Any] | None = None, number: int = 0
) -> Cohort:
    """`data` as the run tested it; by default the file that the run read. Other data is refused."""
    outcome = result.encoding["fabdask"]
    run, first = outcome.result, outcome.layout.first_column
    (names, position), record, attributes = run.labels(), run.cohort_record(number), run.attributes
    places = np.argsort(position)[first:]  # The features of a second table come first, and are no genes.
    genes = [names[place] for place in places]
    reading = json.loads(str(record.get("reading", "{}")))
    options = {name: value for name, value in reading.items() if name not in ("path", "against_path")}
    if data is None:
        data = reading.get("path")
        if not (data and Location.of(data, storage_options).exists()):
            gone = f"{data} is no longer there" if data else "the result does not say where it is"
            raise DataNeededError(f"This needs the data that the run tested, and {gone}. Give it with {flag('data')}.")
    # The same values may come in another form than the run read.
    ways = [
        ReadOptions(**options, storage_options=storage_options),
        *_turns(ReadOptions(storage_options=storage_options)),
    ]
    # The user's table of samples may have kept columns that look like no samples. The run's own are tried first. If it
    # took only some of those that the table named, every column must be taken for a sample.
    samples = frozenset(record.get("cells", record.get("samples", np.zeros(0))).tolist())
    ways = [replace(way, wanted_samples=known) for known in (samples.intersection, list) for way in ways]
    with following(rules_of(attributes)):
        source = _read(data, ways, genes)
    columns = match_genes(genes, source.genes)
    if lacking := [gene for gene, column in zip(genes, columns, strict=True) if column < 0]:
        raise not_the_data(source, f"it lacks the genes {first_few(lacking)}")
    described, rows = described_cohorts(attributes)[number], np.arange(len(source.samples))
    transform, correlation = Transform(attributes["transform"]), correlation_named(attributes["correlation"])
    cohort = Cohort(source, described["name"], genes, rows, columns, transform, correlation, reading=reading)
    if record:
        return cohort.restored(record, places - first, described)

    # A result with no record serves only if the run took all samples, with no covariates. Some of its r show that.
    some = np.union1d(np.linspace(0, len(genes) - 1, 32).astype(int), np.flatnonzero(places == 0))
    has_row = places[some] < outcome.layout.n_rows
    ours = pd.DataFrame(cohort.standardised(some).values).corr().to_numpy()[has_row]
    if (np.abs(ours - outcome.cells(places[some][has_row], places[some])["r"]) > AGREEMENT).any():
        raise InputError(
            f"{source.name} does not give the correlations of this result. Give the data that the run was given. If it "
            f"is that, run the test again: fabdask {attributes['fabdask_version']} did not keep a run's subset and "
            "covariates."
        )
    return cohort


def reload_features(
    result: xr.Dataset, cohort: Cohort, names: list[str], table: Any, storage_options: Mapping[str, Any] | None
) -> np.ndarray:
    """Samples x these features of the run's second table; by default of the file that the run read."""
    path = cohort.reading.get("against_path")
    if table is None and not (path and Location.of(path, storage_options).exists()):
        raise DataNeededError(
            "This needs the run's second table, which is not where the run found it. Give it too: to a report as "
            f"{flag('traits')}, or to a plot as `against`."
        )
    forms = {name: cohort.reading.get(name) for name in ("encoding", "separator", "decimal")}
    inputs, levels = CohortInputs(**forms, storage_options=storage_options), json.loads(result.attrs["levels"])
    second = read_matched_table(
        path if table is None else table, cohort.source, cohort.rows, cohort.members, inputs, levels
    )
    columns, rows = match_genes(names, second.source.genes), second.rows[cohort.rows]
    if (columns < 0).any() or (rows < 0).any():
        raise not_the_data(second.source, "it lacks some of the columns or samples of the second table")
    distinct, places = np.unique(rows, return_inverse=True)
    return read_columns(second.source.matrix, distinct, columns, Transform())[places]


def _turns(options: ReadOptions) -> list[ReadOptions]:
    return [] if options.genes else [replace(options, genes="rows"), replace(options, genes="columns")]


def _read(data: Any, ways: list[ReadOptions], genes: list[str]) -> Source:
    """Read the data with the first of these options that shows some of these genes."""
    sources, errors = [], []
    for each in ways:
        try:
            sources.append(read_expression(data, replace(each, wanted_genes=frozenset(genes))))
        except InputError as error:
            errors.append(error)
            continue
        if (match_across(genes, sources[-1].genes) >= 0).any():
            return sources[-1]
    if sources:
        return sources[0]
    raise errors[0]


def load_other_cohort(
    attributes: Mapping[str, Any],
    genes: list[str],
    data: Any,
    observer: Observer,
    keywords: dict[str, Any],
    apart_from: Cohort | None = None,
) -> Cohort:
    """Another cohort with these genes, prepared as that of the run with these attributes unless `keywords` differ.

    It is refused if it shares samples with `apart_from`.
    """
    keywords, allowed = dict(keywords), {field.name for field in fields(CohortInputs)} - _ABOUT_GENES
    changed = {name: keywords.pop(name) for name in _PREPARING if name in keywords}
    if unknown := sorted(set(keywords) - allowed):
        raise InputError(
            f"Unknown setting: {', '.join(unknown)}. Give those that read a cohort and choose its samples."
        )
    if own_subjects := bool({"subject", "pseudobulk"} & set(changed)):
        changed = {"subject": None, "pseudobulk": None, **changed}
    inputs, run_log = CohortInputs(**keywords), RunLog(observer)
    settings = replace(Settings.from_attributes(attributes), **changed, top_variable=None).resolved()
    source = _read(data, [cohort_options(inputs), *_turns(cohort_options(inputs))], genes)
    run = Source(DenseMatrix(np.empty((0, len(genes)))), [], genes, "the run", named_genes=source.named_genes)
    columns = match_source(genes, run, source, run_log) if source.named_genes else match_genes(genes, source.genes)
    present = columns >= 0
    if np.count_nonzero(present) < 2:
        raise InputError(
            f"{source.name} has no gene names, so it cannot be matched to the run's genes ({first_few(genes, 3)}). "
            "Name its genes."
        )
    own_file = own_subjects or not settings.subject
    request = CohortRequest(data, inputs.subset, inputs.covariates, own_file=own_file, checks_samples=False)
    with following(rules_of(attributes)):
        builder = CohortBuilder(source, request, inputs, settings, run_log)
        if own := apart_from:
            rows = np.sort(own.rows)
            ours, theirs = shared_genes(own.source, rows, [own.columns[present], columns[present]], len(builder.rows))
            builder.scan(np.sort(columns[present]), [theirs])
            found = scan(
                own.source, rows, ScanRequest(np.sort(ours.signed), "none", False, [ours.signed], [ours.compared])
            )
            tested = ScannedSamples.of(own.source, own.source.name, rows, found, 0, own.transform, own.source)
            check_cohorts(tested, builder.scanned_samples(0), run_log, request.noun)
        else:
            builder.scan(np.sort(columns[present]))
    cohort = builder.finish(columns, genes)
    if not settings.adjust_hidden:
        return cohort
    if np.count_nonzero(present) < FEWEST_GENES:
        raise InputError(too_few_genes(source.name, int(np.count_nonzero(present))))
    held, spans = scratch_array((len(columns), cohort.n), np.float32), []
    for span, done in cohort.strips():
        held[span] = done.values.T
        spans.append(span)
    hidden = estimate_hidden_factors(
        lambda: (held[span].T for span in spans), cohort.n, len(columns), cohort.n_covariates
    )
    return replace(cohort, hidden=hidden)
