"""The values that a finished run tested, read again from its data."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from fabdask._errors import InputError
from fabdask._options.inputs import CohortInputs
from fabdask._options.settings import Settings
from fabdask._plan.cohort import read_columns
from fabdask._plan.draft import Draft, Role
from fabdask._plan.given import cohort_options
from fabdask._plan.journal import Journal, Observer, Silent
from fabdask._plan.pseudobulk import summed
from fabdask._plan.survey import Questions
from fabdask._readers.expression import read_expression
from fabdask._readers.names import match_genes
from fabdask._readers.options import ReadOptions
from fabdask._stats.standardise import Standardised, standardise
from fabdask._stats.transforms import Transform
from fabdask._storage.location import Location
from fabdask._storage.memento import Recipe
from fabdask._storage.result import Result
from fabdask._storage.source import Source
from fabdask._words import few

_STRIP_VALUES = 2**25
_AGREEMENT = 1e-4
_REMEDY = "Give the data that the run was given."


@dataclass(frozen=True)
class Recalled:
    source: Source
    samples: list[str]
    genes: list[str]
    rows: np.ndarray
    columns: np.ndarray
    transform: Transform
    design: np.ndarray | None
    spearman: bool

    @property
    def covariates(self) -> np.ndarray | None:
        """Columns that span what the genes are adjusted for."""
        return None if self.design is None else self.design[:, 1:]

    def values(self, genes: np.ndarray | slice) -> np.ndarray:
        """Samples x genes, transformed but not adjusted. NaN where missing."""
        order = np.argsort(self.rows)
        values = read_columns(self.source.matrix, self.rows[order], self.columns[genes], self.transform)
        return values if (np.diff(order) > 0).all() else values[np.argsort(order)]

    def _standardise(self, genes: np.ndarray | slice) -> Standardised:
        return standardise(self.values(genes), self.design, self.spearman)

    def standardised(self, genes: np.ndarray | slice) -> np.ndarray:
        """The same, as tested: centred or residualised, of unit length, and 0 where missing or untestable."""
        done = self._standardise(genes)
        return np.nan_to_num(done.values) / np.sqrt(np.maximum(done.profile["observed"], 1))

    def _spans(self) -> Iterator[slice]:
        width = max(_STRIP_VALUES // len(self.rows), 1)
        return (slice(start, min(start + width, len(self.genes))) for start in range(0, len(self.genes), width))

    def strips(self) -> Iterator[tuple[slice, np.ndarray]]:
        """All genes, standardised, in bounded memory."""
        return ((span, self.standardised(span)) for span in self._spans())


def _run_of(result: xr.Dataset) -> tuple[Result, list[str], np.ndarray]:
    """The run, its genes in the input's order, and their stored places."""
    if (outcome := result.encoding.get("fabdask")) is None:
        raise InputError(
            "This Dataset has lost its tie to its run. Give what correlation_test or open_result returned."
        )
    genes, position = outcome.result.labels()
    places = np.argsort(position)
    return outcome.result, [genes[place] for place in places], places


def recall(result: xr.Dataset, data: Any = None, storage_options: Mapping[str, Any] | None = None) -> Recalled:
    """`data` as the run tested it; by default the file that the run read. Other data is refused."""
    run, genes, places = _run_of(result)
    recipe, attributes = run.recipe(), run.attributes
    reading = json.loads(str(recipe.reading)) if recipe else {}
    path = reading.pop("path", None)
    if data is None and not (path and Location.of(path, storage_options).exists()):
        gone = f"{path} is no longer there" if path else "the result does not say where it is"
        raise InputError(f"This needs the run's data, and {gone}. Give the data.")
    source = read_expression(path if data is None else data, ReadOptions(**reading, storage_options=storage_options))
    columns = match_genes(genes, source.genes)
    if lacking := [gene for gene, column in zip(genes, columns, strict=True) if column < 0]:
        raise InputError(f"{source.name} is not the data of this run: it lacks the genes {few(lacking)}. {_REMEDY}")
    transform, spearman = Transform(attributes["transform"]), attributes["correlation"] == "spearman"
    if recipe is None:
        rows = np.arange(len(source.samples))
        return _checked_by_r(Recalled(source, source.samples, genes, rows, columns, transform, None, spearman), result)
    if recipe.share is not None and recipe.dispersion is not None:
        share, dispersion = np.zeros((2, len(source.genes)))
        share[columns], dispersion[columns] = recipe.share[places], recipe.dispersion[places]
        transform = replace(transform, share=share, dispersion=dispersion)
    source = _as_summed(source, recipe)
    rows = _rows_of(source, recipe.samples, recipe.rows)
    recalled = Recalled(source, recipe.samples.tolist(), genes, rows, columns, transform, recipe.design, spearman)
    with np.errstate(all="ignore"):
        sketch = np.concatenate([recalled._standardise(span).profile["sketch"] for span in recalled._spans()])
    if differing := [genes[gene] for gene in np.flatnonzero(~(np.abs(sketch - recipe.sketch[places]) <= _AGREEMENT))]:
        raise InputError(f"{source.name} is not the data of this run: the values of {few(differing)} differ. {_REMEDY}")
    return recalled


def _as_summed(source: Source, recipe: Recipe) -> Source:
    if recipe.cells is None or recipe.cell_rows is None or recipe.cell_sums is None or recipe.sums is None:
        return source
    rows = _rows_of(source, recipe.cells, recipe.cell_rows)
    order = np.argsort(rows)
    return summed(source, rows[order], recipe.cell_sums[order], recipe.sums.tolist())


def _rows_of(source: Source, names: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Where they were, if they still are there, since names may repeat; and otherwise by name."""
    if rows.max() < len(source.samples) and [source.samples[row] for row in rows] == names.tolist():
        return rows
    place = {name: row for row, name in enumerate(source.samples)}
    if lacking := [name for name in names.tolist() if name not in place]:
        raise InputError(f"{source.name} is not the data of this run: it lacks the samples {few(lacking)}. {_REMEDY}")
    return np.array([place[name] for name in names.tolist()])


def _checked_by_r(recalled: Recalled, result: xr.Dataset) -> Recalled:
    """Format 1 does not say which samples were taken, nor their covariates, so it serves only if all were, plainly."""
    import pandas as pd

    _, genes, places = _run_of(result)
    outcome = result.encoding["fabdask"]
    some = np.unique(np.linspace(0, len(genes) - 1, 32).astype(int))
    first = np.union1d(some, np.flatnonzero(places == 0))
    rows = places[first] < outcome.layout.n_rows
    ours = pd.DataFrame(recalled._standardise(first).values).corr().to_numpy()[rows]
    if (np.abs(ours - outcome.cells(places[first][rows], places[first])["r"]) > _AGREEMENT).any():
        raise InputError(
            f"{recalled.source.name} does not give the correlations of this result. {_REMEDY} If it is that, run "
            f"the test again: fabdask {result.attrs['fabdask_version']} did not keep a run's subset and covariates."
        )
    return recalled


def like(result: xr.Dataset, data: Any, observer: Observer | None = None, **keywords: Any) -> Recalled:
    """Another cohort with the run's genes, prepared as the run's was unless `keywords` say otherwise."""
    run, genes, _ = _run_of(result)
    own = {name: keywords.pop(name) for name in ("transform", "pseudobulk", "adjust_depth") if name in keywords}
    if unknown := sorted(set(keywords) - {field.name for field in fields(CohortInputs)}):
        raise InputError(f"Unknown setting: {', '.join(unknown)}. See help(fabdask.correlation_test).")
    inputs, settings = CohortInputs(**keywords), replace(Settings.from_attributes(run.attributes), **own).resolved()
    source = read_expression(data, cohort_options(inputs))
    columns = match_genes(genes, source.genes)
    if np.count_nonzero(columns >= 0) < 2:
        raise InputError(
            f"{source.name} ({few(source.genes, 3)}) has none of the run's genes ({few(genes, 3)}), or only one. Use "
            "the same kind of gene name in both."
        )
    role = Role(inputs.subset, inputs.covariates, own_file=settings.pseudobulk is None or "pseudobulk" in own)
    draft = Draft(source, role, inputs, settings, Journal(observer or Silent()))
    draft.look(Questions(np.sort(columns[columns >= 0]), settings.transform, False, []))
    cohort = draft.finish(columns)
    spearman = settings.correlation == "spearman"
    return Recalled(
        cohort.source, cohort.samples, genes, cohort.rows, columns, cohort.transform, cohort.design, spearman
    )
