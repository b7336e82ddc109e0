"""The values that a finished run tested, read again from its data."""

from __future__ import annotations

import contextlib
import json
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from fabdask._errors import DiskFullError, InputError
from fabdask._io.expression import read_expression
from fabdask._io.gene_names import match_across, match_genes
from fabdask._io.options import ReadOptions
from fabdask._messages import first_few, flag
from fabdask._options.inputs import CohortInputs
from fabdask._options.settings import Settings
from fabdask._prepare.cohort import read_columns, row_runs
from fabdask._prepare.combine_subjects import Members, combine
from fabdask._prepare.genes import match_source
from fabdask._prepare.independence import ScannedSamples, check_cohorts, shared_genes
from fabdask._prepare.join_second_table import read_matched_table
from fabdask._prepare.read_options import cohort_options, tables_of
from fabdask._prepare.run_log import Observer, RunLog
from fabdask._prepare.scan import ScanRequest, scan
from fabdask._prepare.steps import CohortBuilder, Role
from fabdask._stats.correlations import Correlation, correlation_named
from fabdask._stats.counts import Transform
from fabdask._stats.hidden_factors import FEWEST_GENES, HiddenFactors, estimate_hidden_factors, too_few_genes
from fabdask._stats.standardise import Standardised, standardise
from fabdask._store.location import Location, format_bytes
from fabdask._store.older_formats import earlier_rules, is_before_format_3
from fabdask._store.result import Result
from fabdask._store.run_records import Recipe
from fabdask._store.source import DenseMatrix, Source

HELD_BYTES = 2**28
_STRIP_VALUES = 2**21
_AGREEMENT = 1e-4
_ABOUT_GENES = {"gene_list", "exclude_genes", "genes_of_interest", "gene_labels"}
_PREPARING = ("transform", "subject", "pseudobulk", "adjust_depth")
_REMEDY = "Give the data that the run was given."


class DataNeededError(InputError):
    """The data is neither given nor where the run found it."""


@dataclass(frozen=True)
class ReloadedCohort:
    """The cohort of a finished run, read again. Genes are in the order of the input."""

    source: Source
    samples: list[str]
    genes: list[str]
    rows: np.ndarray
    columns: np.ndarray
    transform: Transform
    design: np.ndarray | None
    correlation: Correlation
    sketch: np.ndarray | None = None
    """Each gene's checksum from the run. Standardised genes are checked against it."""

    hidden: HiddenFactors | None = None
    """The factors that the run damped."""
    n_effective: int = 0
    """The run's effective sample size, after covariates."""

    members: Members | None = None
    """The samples behind each subject, if the run combined any."""

    def unadjusted(self) -> ReloadedCohort:
        """The same cohort, with its hidden factors left in."""
        return replace(self, hidden=None)

    def values(self, genes: np.ndarray | slice) -> np.ndarray:
        """Samples x genes, transformed but not adjusted. NaN where missing."""
        order = np.argsort(self.rows)
        values = read_columns(self.source.matrix, self.rows[order], self.columns[genes], self.transform)
        return values if (np.diff(order) > 0).all() else values[np.argsort(order)]

    def standardised(self, genes: np.ndarray | slice, values: np.ndarray | None = None) -> Standardised:
        """These genes as the run tested them. Give their `values` if those are at hand."""
        with np.errstate(all="ignore"):  # Other data may hold anything.
            done = standardise(self.values(genes) if values is None else values, self.design, self.correlation)
        if self.sketch is not None:
            agrees = np.abs(done.profile["sketch"] - self.sketch[genes]) <= _AGREEMENT
            if differing := [self.genes[gene] for gene in np.arange(len(self.genes))[genes][~agrees]]:
                raise _other_data(self.source, f"the values of {first_few(differing)} differ")
        return self.hidden.adjust(done, self.design) if self.hidden else done

    def strips(self) -> Iterator[tuple[slice, Standardised]]:
        """All genes, in bounded memory. The source is read once, through a temporary file if it is large."""
        n, n_genes = len(self.rows), len(self.genes)
        turned, order, done = scratch_array((n_genes, n), np.float64), np.argsort(self.rows), 0
        for run in row_runs(self.rows[order], self.source.matrix.shape[1]):
            with np.errstate(all="ignore"):
                turned[:, done : done + len(run)] = read_columns(
                    self.source.matrix, run, self.columns, self.transform
                ).T
            done += len(run)
        width, back = max(_STRIP_VALUES // n, 1), np.argsort(order)
        for start in range(0, n_genes, width):
            span = slice(start, min(start + width, n_genes))
            yield span, self.standardised(span, turned[span].take(back, axis=1).T)


def scratch_array(shape: tuple[int, int], dtype: Any) -> np.ndarray:
    """Zeros: in memory, or if they are many in a temporary file that goes when they do."""
    if (size := shape[0] * shape[1] * np.dtype(dtype).itemsize) <= HELD_BYTES:
        return np.zeros(shape, dtype)
    if shutil.disk_usage(folder := tempfile.gettempdir()).free < 2 * size:
        raise DiskFullError(
            f"This needs {format_bytes(2 * size)} of temporary space in {folder}. Set TMPDIR to a larger disk."
        )
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype, "w+", shape=shape)


def _other_data(source: Source, why: str) -> InputError:
    return InputError(f"{source.name} is not the data of this run: {why}. {_REMEDY}")


def _run_of(result: xr.Dataset) -> tuple[Result, list[str], np.ndarray]:
    """The run, its genes in the input's order, and their stored places. Features of a second table are no genes."""
    run = result.encoding["fabdask"].result
    genes, position = run.labels()
    places = np.argsort(position)[run.layout.first_column :]
    return run, [genes[place] for place in places], places


def reload_groups(result: xr.Dataset, data: Any, storage_options: Mapping[str, Any] | None) -> list[ReloadedCohort]:
    """The one cohort of a test, or the two of a comparison, whose `data` is two tables or one that has both."""
    count, given = 1 + ("groups" in result.attrs), tables_of(data) or [None]
    if len(given) not in (1, count):
        raise InputError(
            f"{flag('data')} gives {len(given)} tables, and the run read {'at most two' if count > 1 else 'one'}."
        )
    return [reload_cohort(result, given[group % len(given)], storage_options, bool(group)) for group in range(count)]


def reload_cohort(
    result: xr.Dataset, data: Any = None, storage_options: Mapping[str, Any] | None = None, second: bool = False
) -> ReloadedCohort:
    """`data` as the run tested it; by default the file that the run read. Other data is refused."""
    run, genes, places = _run_of(result)
    recipe, attributes, places = run.recipe(second=second), run.attributes, places - run.layout.first_column
    reading = json.loads(str(recipe.reading)) if recipe else {}
    path, _ = reading.pop("path", None), reading.pop("against_path", None)
    if data is None and not (path and Location.of(path, storage_options).exists()):
        gone = f"{path} is no longer there" if path else "the result does not say where it is"
        raise DataNeededError(f"This needs the data that the run tested, and {gone}. Give it with {flag('data')}.")
    # The same values may come in another form than the run read.
    ways = [
        ReadOptions(**reading, storage_options=storage_options),
        *_turns(ReadOptions(storage_options=storage_options)),
    ]
    with _rules_of(attributes):
        source = _read(path if data is None else data, ways, genes)
    columns = match_genes(genes, source.genes)
    if lacking := [gene for gene, column in zip(genes, columns, strict=True) if column < 0]:
        raise _other_data(source, f"it lacks the genes {first_few(lacking)}")
    transform, correlation = Transform(attributes["transform"]), correlation_named(attributes["correlation"])
    described = json.loads(attributes["groups"])[second] if "groups" in attributes else attributes
    n_effective, hidden = described["n_effective"], None
    if recipe is None:
        rows = np.arange(len(source.samples))
        return _checked_by_r(
            ReloadedCohort(
                source, source.samples, genes, rows, columns, transform, None, correlation, n_effective=n_effective
            ),
            result,
        )
    if recipe.share is not None and recipe.dispersion is not None:
        share, dispersion = np.zeros((2, len(source.genes)))
        share[columns], dispersion[columns] = recipe.share[places], recipe.dispersion[places]
        transform = replace(transform, share=share, dispersion=dispersion)
    if recipe.factor_vectors is not None and recipe.factor_ratios is not None and recipe.factor_strengths is not None:
        hidden = HiddenFactors(recipe.factor_vectors, recipe.factor_ratios, recipe.factor_strengths, n_effective)
    if (members := _members(source, recipe)) and recipe.sums is not None:
        source, _ = combine(*members, recipe.sums.tolist(), described["combined"])
    rows, samples = rows_of(source, recipe.samples, recipe.rows), recipe.samples.tolist()
    if recipe.library_sizes is not None:
        library_sizes = np.zeros(len(source.samples))
        library_sizes[rows] = recipe.library_sizes
        transform = replace(transform, library_sizes=library_sizes)
    return ReloadedCohort(
        source,
        samples,
        genes,
        rows,
        columns,
        transform,
        recipe.design,
        correlation,
        recipe.sketch[places],
        hidden,
        n_effective,
        members,
    )


def reload_features(
    result: xr.Dataset, cohort: ReloadedCohort, names: list[str], table: Any, storage_options: Mapping[str, Any] | None
) -> np.ndarray:
    """Samples x these features of the run's second table; by default of the file that the run read."""
    run = _run_of(result)[0]
    reading = json.loads(str(recipe.reading)) if (recipe := run.recipe()) else {}
    path = reading.get("against_path")
    if table is None and not (path and Location.of(path, storage_options).exists()):
        raise DataNeededError(
            "This needs the run's second table, which is not where the run found it. Give it too: to a report as "
            f"{flag('traits')}, or to a plot as `against`."
        )
    forms = {name: reading.get(name) for name in ("encoding", "separator", "decimal")}
    inputs, levels = CohortInputs(**forms, storage_options=storage_options), json.loads(run.attributes["levels"])
    second = read_matched_table(
        path if table is None else table, cohort.source, cohort.rows, cohort.members, inputs, levels
    )
    columns, rows = match_genes(names, second.source.genes), second.rows[cohort.rows]
    if (columns < 0).any() or (rows < 0).any():
        raise _other_data(second.source, "it lacks some of the columns or samples of the second table")
    distinct, places = np.unique(rows, return_inverse=True)
    return read_columns(second.source.matrix, distinct, columns, Transform())[places]


def _rules_of(attributes: Mapping[str, Any]) -> contextlib.AbstractContextManager[None]:
    """The rules under which a run read and prepared its data."""
    return earlier_rules() if is_before_format_3(attributes) else contextlib.nullcontext()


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


def _members(source: Source, recipe: Recipe) -> Members | None:
    if recipe.cells is None or recipe.cell_rows is None or recipe.cell_sums is None:
        return None
    rows = rows_of(source, recipe.cells, recipe.cell_rows)
    order = np.argsort(rows)
    return Members(source, rows[order], recipe.cell_sums[order])


def rows_of(source: Source, names: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Where they were, if they still are there, since names may repeat; and otherwise by name."""
    if rows.max() < len(source.samples) and [source.samples[row] for row in rows] == names.tolist():
        return rows
    place = {name: row for row, name in enumerate(source.samples)}
    if lacking := [name for name in names.tolist() if name not in place]:
        raise _other_data(source, f"it lacks the samples {first_few(lacking)}")
    return np.array([place[name] for name in names.tolist()])


def _checked_by_r(reloaded: ReloadedCohort, result: xr.Dataset) -> ReloadedCohort:
    """Format 1 does not say which samples were taken, nor their covariates, so it serves only if all were, plainly."""
    import pandas as pd

    _, genes, places = _run_of(result)
    outcome = result.encoding["fabdask"]
    some = np.unique(np.linspace(0, len(genes) - 1, 32).astype(int))
    first = np.union1d(some, np.flatnonzero(places == 0))
    rows = places[first] < outcome.layout.n_rows
    ours = pd.DataFrame(reloaded.standardised(first).values).corr().to_numpy()[rows]
    if (np.abs(ours - outcome.cells(places[first][rows], places[first])["r"]) > _AGREEMENT).any():
        raise InputError(
            f"{reloaded.source.name} does not give the correlations of this result. {_REMEDY} If it is that, run "
            f"the test again: fabdask {result.attrs['fabdask_version']} did not keep a run's subset and covariates."
        )
    return reloaded


def load_other_cohort(
    attributes: Mapping[str, Any],
    genes: list[str],
    data: Any,
    observer: Observer,
    keywords: dict[str, Any],
    apart_from: ReloadedCohort | None = None,
) -> ReloadedCohort:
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
    if np.count_nonzero(present := columns >= 0) < 2:
        raise InputError(
            f"{source.name} has no gene names, so it cannot be matched to the run's genes ({first_few(genes, 3)}). "
            "Name its genes."
        )
    role = Role(inputs.subset, inputs.covariates, own_file=own_subjects or not settings.subject, checks_samples=False)
    with _rules_of(attributes):
        builder = CohortBuilder(source, role, inputs, settings, run_log)
        if own := apart_from:
            rows = np.sort(own.rows)
            ours, theirs = shared_genes(own.source, rows, own.columns[present], columns[present], len(builder.rows))
            builder.scan(np.sort(columns[present]), [theirs])
            found = scan(
                own.source, rows, ScanRequest(np.sort(ours.signed), "none", False, [ours.signed], [ours.compared])
            )
            tested = ScannedSamples.of(own.source, own.source.name, rows, found, 0, own.transform, own.source)
            check_cohorts(tested, builder.scanned_samples(0), run_log, "other cohort")
        else:
            builder.scan(np.sort(columns[present]))
    cohort = builder.finish(columns)
    other = ReloadedCohort(
        cohort.source,
        cohort.samples,
        genes,
        cohort.rows,
        columns,
        cohort.transform,
        cohort.design,
        builder.correlation,
        n_effective=cohort.n_independent,
    )
    if not settings.adjust_hidden:
        return other
    if (count := np.count_nonzero(columns >= 0)) < FEWEST_GENES:
        raise InputError(too_few_genes(source.name, int(count)))
    held = scratch_array((len(columns), cohort.n), np.float32)
    spans = []
    for span, done in other.strips():
        held[span] = done.values.T
        spans.append(span)
    hidden = estimate_hidden_factors(
        lambda: (held[span].T for span in spans), cohort.n, len(columns), cohort.n_covariates
    )
    return replace(other, hidden=hidden, n_effective=hidden.n_effective)
