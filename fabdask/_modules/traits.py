"""Tests of eigengenes against the traits of the samples.

A quantity, or a trait with two levels, is one variable. A trait with more levels is one variable of 0 and 1 for each
level, and its p-value is the smallest of theirs times their number (Bonferroni). Independent samples, and the means of
subjects, get the test of _stats/trait_tests.py.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fabdask._checks import split_names
from fabdask._errors import InputError
from fabdask._io.sample_column_types import missing, texts
from fabdask._messages import first_few, flag
from fabdask._modules.enrichment import benjamini_hochberg
from fabdask._modules.repeated_measures import Subjects, annotation_of, groups_samples, subject_columns, words_of
from fabdask._modules.source_run import ModuleOrigin
from fabdask._options.inputs import CohortInputs
from fabdask._options.modules import module_name
from fabdask._options.settings import MIN_SAMPLES
from fabdask._prepare.reload_cohort import DataNeededError
from fabdask._prepare.second_table import looks_like_counts, read_second_table
from fabdask._stats.sample_structure import influential_samples
from fabdask._stats.trait_tests import TraitTests, correlate_traits
from fabdask._store.source import DenseMatrix, Source

Warn = Callable[[str], None]
Columns = dict[str, np.ndarray]
"""For each title, a value for every tested sample: floats with NaN for quantities, and text with None for levels."""
_COLUMNS = {"module": int, "trait": object, "r": float, "n": int, "p": float, "q": float}
_COLUMNS |= {"higher": object, "tested_on": object}
_FEWEST_IN_LEVEL = 3
_MOST_LEVELS = 20, 100
"""Text is taken for a trait if it has at most one level for every five samples, within these limits."""
_IDENTIFIER = re.compile(
    r"(.* )?(id|identifier|uuid|barcode|accession|date|dob)( .*)?|parents?|sire|dam"
    r"|no|nr|num|number|index|row|code|name"
    r"|(sample|cage|litter|family|tube|well|array|chip|slide|case|record|serial|row)( (no|nr|number|name|code))?"
)
_MEASUREMENT = re.compile(r"\b(age|time|hour|day|week|month|year|dose|score|rank|order|count|weight|passage)s?\b")
_MANY_SAMPLES, _SAMPLES_PER_ROW = 500, 20
_MOST_PROBED = 512
"""Influential samples are sought among the links of so many variables, as memory grows with the square of that."""


@dataclass(frozen=True)
class TraitRequest:
    traits: Any
    columns: Any
    subject: Any
    storage_options: Mapping[str, Any] | None


@dataclass(frozen=True)
class _Trait:
    name: str
    levels: list[str]
    """Empty for a quantity."""
    variables: pd.DataFrame
    """Samples x the variables that are tested."""

    @classmethod
    def of(cls, name: str, column: np.ndarray) -> _Trait:
        gaps = missing(column)
        distinct = np.unique(column[~gaps])
        if column.dtype.kind == "f":
            return cls(name, texts(distinct).tolist() if len(distinct) == 2 else [], pd.DataFrame({name: column}))
        coded = {name: distinct[1]} if len(distinct) == 2 else {f"{name} = {level}": level for level in distinct}
        variables = {title: np.where(gaps, np.nan, column == level) for title, level in coded.items()}
        return cls(name, distinct.tolist(), pd.DataFrame(variables, range(len(column)), dtype=float))


def against_traits(eigengenes: pd.DataFrame, origin: ModuleOrigin, request: TraitRequest, warn: Warn) -> pd.DataFrame:
    """A row for each module and trait, with the smallest p-value first."""
    if eigengenes.empty:
        return pd.DataFrame({name: np.empty(0, kind) for name, kind in _COLUMNS.items()})
    samples, facts = eigengenes.index.tolist(), origin.samples
    name, columns, chosen = _read(samples, origin, request, warn)
    subjects = _subjects(samples, columns, origin, request.subject, name, warn)
    traits = [_Trait.of(title, columns[title]) for title in chosen or _worth_testing(columns, subjects, name, warn)]
    if traits:
        values = np.hstack([each.variables for each in traits])
        _warn_of_values(values, samples, name, not subjects and request.subject is None, warn)

    design = np.empty((len(samples), 0)) if facts.design is None else np.array(facts.design)
    scores, unit = eigengenes.to_numpy(), "subjects" if subjects else "samples"
    parts, between = [], traits
    if subjects:
        between = []
        for trait in traits:
            if subjects.vary_within(trait.variables):
                tests = subjects.test_within(scores, trait.variables, design)
                parts.append(_per_trait(trait, tests, "within subjects"))
            else:
                between.append(replace(trait, variables=subjects.means(trait.variables)))
        samples, scores, design = subjects.names, subjects.means(scores).to_numpy(), subjects.constant_part(design)
    testable = (_testable_part(trait, design.shape[1]) for trait in between)
    if between := [trait for trait in testable if trait]:
        parts += _test_independent(between, samples, scores, design, unit, warn)
    parts = [part for part in parts if len(part)]
    if not parts:
        raise InputError(
            f"No trait of {name} can be tested on the {len(samples):,} {unit}: it has {first_few(list(columns))}. Give "
            f"traits that vary among at least {MIN_SAMPLES} {unit} once the run's covariates are allowed for, or "
            f"choose columns with {flag('trait_columns')}."
        )
    table = pd.concat(parts, ignore_index=True)
    table = table.assign(q=benjamini_hochberg(table["p"].to_numpy()))[list(_COLUMNS)].astype(_COLUMNS)
    table = table.sort_values(["p", "module"], kind="stable", ignore_index=True)
    names = set(table["trait"])
    if left_out := [each.name for each in traits if each.name not in names]:
        warn(
            f"Traits that are constant, explained by the run's covariates or known for too few {unit} are left out "
            f"({len(left_out):,}): {first_few(left_out)}."
        )
    tested = [each for each in traits if each.name in names]
    table.attrs = {
        "traits": [each.name for each in tested],
        "levels": {each.name: each.levels for each in tested if columns[each.name].dtype.kind != "f"},
    }
    return table


def _read(
    samples: list[str], origin: ModuleOrigin, request: TraitRequest, warn: Warn
) -> tuple[str, Columns, list[str]]:
    """The table's name, all of its columns, and the titles of those that the user chose."""
    inputs = CohortInputs(storage_options=request.storage_options)

    def read(names: list[str], used: list[str] | None) -> tuple[Source, Columns]:
        rows = np.arange(len(names))
        cohort = Source(DenseMatrix(np.empty((len(names), 0))), names, [], origin.samples.source_name)
        cohort.named_samples = origin.samples.are_named or names is not samples
        table = read_second_table(request.traits, cohort, rows, inputs, used=used, any_levels=True, option="traits")
        values = np.vstack([table.source.matrix.read(slice(None)), np.full(len(table.source.genes), np.nan)])
        numbers = dict(zip(table.source.genes, values[table.rows].T.astype(float), strict=True))
        return table.source, numbers | table.categories

    refusals = []
    for names, for_samples in _kinds_of_rows(samples, origin, request.subject):  # noqa: B007 (the last one is used)
        try:
            source, columns = read(names, None)
            break
        except InputError as error:
            refusals.append(error)
    else:
        raise refusals[0]
    if chosen := split_names(request.columns, columns):
        source, of_chosen = read(names, chosen)
        if unknown := [title for title in chosen if title not in of_chosen]:
            raise InputError(
                f"{flag('trait_columns')} names {first_few(unknown)}, which {source.name} does not have. Choose from: "
                f"{first_few(list(columns), 20)}."
            )
        columns |= of_chosen
    for note in source.notes:
        warn(note)
    return source.name, {title: for_samples(column) for title, column in columns.items()}, chosen


def _kinds_of_rows(
    samples: list[str], origin: ModuleOrigin, subject: Any
) -> Iterator[tuple[list[str], Callable[[np.ndarray], np.ndarray]]]:
    """What the rows of a table may name, each with the function that turns a column into one for the tested samples."""
    yield samples, lambda column: column
    if origin.attributes["combined"] != "none":
        with contextlib.suppress(DataNeededError):
            cells, _, combined_into = origin.original_samples(samples)
            yield cells, partial(_combined, combined_into, len(samples))
    # The rows may name subjects only if the run's own data says which samples are theirs.
    labels = None
    if subject is None and origin.samples.subjects:
        labels = np.array(origin.samples.subjects[1], dtype=object)
    elif isinstance(subject, str | list | tuple) and len(titles := split_names(subject, ())) == 1:
        labels = _annotation(origin, titles[0])
    if labels is not None:
        codes, subjects = pd.factorize(labels)
        # The code -1, for a sample with no subject, takes the missing value that is appended.
        yield subjects.tolist(), lambda column: np.append(column, np.array([None], dtype=column.dtype))[codes]


def _combined(combined_into: np.ndarray, n_samples: int, column: np.ndarray) -> np.ndarray:
    """For each sample that the run combined from several: the value that they share, or else the mean of a quantity."""
    groups = pd.Series(column).groupby(combined_into)
    shared = groups.first().where(groups.nunique() == 1).reindex(range(n_samples))
    if column.dtype.kind == "f":
        return shared.fillna(groups.mean()).to_numpy()
    return np.array([value if isinstance(value, str) else None for value in shared], dtype=object)


def _annotation(origin: ModuleOrigin, title: str) -> np.ndarray | None:
    if (known := origin.samples.subjects) and known[0] == f"the annotation {title!r}":
        return np.array(known[1], dtype=object)
    try:
        return annotation_of(origin.cohort, title) if title in origin.cohort.source.annotations else None
    except DataNeededError:
        return None


def _subjects(
    samples: list[str], columns: Columns, origin: ModuleOrigin, subject: Any, table_name: str, warn: Warn
) -> Subjects | None:
    """The subjects that the user names, or else those that the table of traits or the run shows."""
    if subject is False or ((titles := split_names(subject, columns)) == ["none"] and "none" not in columns):
        return None
    if titles:
        parts = [texts(columns[title]) if title in columns else _annotation(origin, title) for title in titles]
        if unknown := [title for title, part in zip(titles, parts, strict=True) if part is None]:
            raise InputError(
                f"{flag('subject')} names {first_few(unknown)}, which is neither a column of {table_name} nor an "
                f"annotation in the run's data. Choose from: {first_few(list(columns), 20)}."
            )
        labels = [None if None in values else ", ".join(values) for values in zip(*parts, strict=True)]
        shown_by = None
    elif titles := [title for title in subject_columns(columns) if groups_samples(texts(columns[title]))][:1]:
        shown_by, labels = f"the column {titles[0]!r} of {table_name}", texts(columns[titles[0]]).tolist()
    elif origin.samples.subjects:
        shown_by, labels = origin.samples.subjects
    else:
        return None
    subjects = Subjects(labels, titles)
    if shown_by:
        warn(
            f"By {shown_by}, the {len(samples):,} samples come from {len(subjects.names):,} subjects, so the traits "
            f"are tested on the subjects. Name another column with {flag('subject')}, or give "
            f"{flag('subject', 'none')} if the samples are independent."
        )
    if unknown := [sample for sample, label in zip(samples, labels, strict=True) if label is None]:
        warn(f"Samples that have no subject are left out ({len(unknown):,}): {first_few(unknown)}.")
    return subjects


def _worth_testing(columns: Columns, subjects: Subjects | None, table_name: str, warn: Warn) -> list[str]:
    titles = [title for title in columns if not subjects or title not in subjects.titles]
    if left_out := [title for title in titles if _is_identifier(title, columns[title])]:
        warn(
            f"Columns of {table_name} that look like identifiers, dates or free text are left out "
            f"({len(left_out):,}): {first_few(left_out, 10)}. To test one, choose it with {flag('trait_columns')}."
        )
    return [title for title in titles if title not in left_out]


def _is_identifier(title: str, column: np.ndarray) -> bool:
    """Whether a column names the samples or their origin, by its title or by its values. Measurements never do."""
    known = column[~missing(column)]
    distinct, is_text = np.unique(known), column.dtype.kind != "f"
    if len(distinct) <= 2 or not (is_text or (distinct == np.rint(distinct)).all()):
        return False
    if _IDENTIFIER.fullmatch(words_of(title)) or subject_columns([title]):
        return True
    if is_text:
        return len(distinct) > min(np.clip(len(known) / 5, *_MOST_LEVELS), len(known) / 2)
    # A counter has all but a few of the whole numbers in its range, once each.
    is_counter = len(distinct) == len(known) >= 10 and np.ptp(distinct) < 1.25 * len(known)
    return bool(is_counter) and not _MEASUREMENT.search(words_of(title))


def _warn_of_values(
    values: np.ndarray, samples: list[str], table_name: str, assumed_independent: bool, warn: Warn
) -> None:
    """`values` is samples x the variables of all traits."""
    if absent := [samples[row] for row in np.flatnonzero(np.isnan(values).all(axis=1))]:
        warn(f"Samples that have no traits in {table_name} are left out ({len(absent):,}): {first_few(absent)}.")
    filled = np.where(np.isnan(values), 0, values)
    if looks_like_counts(np.array_equal(filled, np.rint(filled)), filled.min(axis=0), filled.max(axis=0)):
        warn(
            f"{table_name} looks like raw counts, in which sequencing depth makes all columns correlate. They are "
            "tested as they are, so normalise them first."
        )
    if not assumed_independent or len(samples) < _MANY_SAMPLES:
        return
    # Hundreds of samples with only a few different rows of traits are probably the cells of a few donors.
    n_rows = len(pd.DataFrame(values).drop_duplicates())
    if n_rows * _SAMPLES_PER_ROW <= len(samples):
        warn(
            f"The {len(samples):,} samples have only {n_rows:,} different rows of traits. If they are cells or "
            f"replicates of a few donors, the p-values are far too small: name the donors' column with "
            f"{flag('subject')}."
        )


def _testable_part(trait: _Trait, n_covariates: int) -> _Trait | None:
    """The trait without the variables of levels that are too rare to test, or None if it hardly varies at all."""
    variables = trait.variables
    usable = variables.max() - variables.min() > 1e-12 * variables.abs().max()
    usable &= variables.count() >= MIN_SAMPLES + n_covariates
    if len(trait.levels) > 2:
        usable &= (variables > 0).sum() >= _FEWEST_IN_LEVEL
    return replace(trait, variables=variables.loc[:, usable]) if usable.any() else None


def _test_independent(
    traits: list[_Trait], names: list[str], scores: np.ndarray, design: np.ndarray, unit: str, warn: Warn
) -> list[pd.DataFrame]:
    """The rows of each trait, from independent samples or subjects with these names."""
    values = np.hstack([each.variables for each in traits])
    known = np.flatnonzero(~np.isnan(values).all(axis=1))
    tests = correlate_traits(values[known], scores[known], design[known])
    _warn_of_doubts(tests, [names[row] for row in known], unit, warn)
    of_variables = (pd.DataFrame({"r": r, "n": n, "p": p}) for r, n, p in zip(tests.r, tests.n, tests.p, strict=True))
    return [_per_trait(each, {title: next(of_variables) for title in each.variables}, unit) for each in traits]


def _warn_of_doubts(tests: TraitTests, names: list[str], unit: str, warn: Warn) -> None:
    """Say which modules could not be tested, and which links rest on a few of the samples or subjects."""
    untested = [module_name(number) for number in np.flatnonzero(np.isnan(tests.p).all(axis=0))]
    if 0 < len(untested) < tests.p.shape[1]:
        warn(
            f"Modules that are constant, or explained by the run's covariates, in the {unit} that have traits are left "
            f"out ({len(untested):,}): {first_few(untested)}."
        )
    if count := np.count_nonzero(tests.unsupported):
        warn(
            f"Pairs of a sparse module and a rare trait that are both raised in only one or two {unit} ({count:,}) are "
            "given p = 1."
        )
    (n_variables, n_modules), q = tests.p.shape, benjamini_hochberg(tests.p.ravel())
    links = np.where(q.reshape(n_variables, n_modules) <= 0.05, tests.r, 0)
    probed = np.flatnonzero(links.any(axis=1))[:_MOST_PROBED]
    # The variables and the modules make one square, in which only the pairs across are linked.
    square = np.pad(links[probed], ((0, n_modules), (len(probed), 0)))
    rows, share = influential_samples(tests.standardised[:, np.r_[probed, -n_modules:0]], square)
    if len(rows):
        warn(
            f"About {share:.0%} of the links between modules and traits rest on {len(rows):,} of the {len(names):,} "
            f"{unit} alone ({first_few([names[row] for row in rows], 10)}): with only the others, their correlations "
            "halve. A failed array or a mistyped trait looks like this. Check the values, and take out what does not "
            "belong."
        )


def _per_trait(trait: _Trait, tests: Mapping[str, pd.DataFrame], unit: str) -> pd.DataFrame:
    """The rows of one trait, from the tests of its variables."""
    titles = [title for title in trait.variables if title in tests and tests[title]["p"].notna().any()]
    if not titles:
        return pd.DataFrame()
    r, n, p = (pd.concat([tests[title][name] for title in titles], axis=1, keys=titles) for name in "rnp")
    rows = pd.DataFrame({"r": r.iloc[:, 0], "n": n.max(axis=1), "p": np.minimum(p.min(axis=1) * len(titles), 1)})
    if len(trait.levels) > 2:
        share = trait.variables[titles].mean()
        above_mean = (r * np.sqrt((1 - share) / share)).rename(columns=lambda title: title[len(trait.name) + 3 :])
        higher = [", ".join(row[row > 0].sort_values(ascending=False).index) for _, row in above_mean.iterrows()]
        rows = rows.assign(r=r.abs().max(axis=1), higher=higher)
    else:
        rows["higher"] = np.where(rows["r"] > 0, *trait.levels[::-1]) if trait.levels else ""
    return rows.assign(trait=trait.name, tested_on=unit).dropna().rename_axis("module").reset_index()
