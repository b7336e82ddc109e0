"""Which samples belong to one subject, and so are not independent of each other; and tests that allow for it."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from fabdask._io.sample_column_types import texts
from fabdask._prepare import confounding_checks
from fabdask._prepare.cohort import Cohort
from fabdask._prepare.sample_annotations import Annotations
from fabdask._stats.related_samples import find_replicates

_FEWEST_VARYING = 3
_ANSWERS = {"0", "1", "y", "n", "yes", "no", "true", "false", "patient", "case", "control", "healthy"}
_SUBJECT = re.compile(
    r"(donor|subject|subj|patient|participant|individual|indiv|ind|person|volunteer|animal|mouse|mice|rat)s?"
    r"( ?(id|identifier|name|number|no|code|barcode))?"
)


def words_of(title: str) -> str:
    """A column's title as lower-case words: `Mouse_ID` and `mouseId` both give "mouse id"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).lower()))


def subject_columns(titles: Iterable[str]) -> list[str]:
    """The titles that say that their column names the subject. GEO's suffix, as in `donor:ch1`, is ignored."""
    return [title for title in titles if _SUBJECT.fullmatch(re.sub(r" ch\d$", "", words_of(title)))]


def groups_samples(labels: np.ndarray) -> bool:
    """Whether these labels name several subjects, of which some have several samples.

    A column `patient` may instead say whether each sample is from a patient.
    """
    known = [label for label in labels if label is not None]
    return 1 < len(set(known)) < len(known) and not {label.lower() for label in set(known)} <= _ANSWERS


def annotation_of(cohort: Cohort, title: str) -> np.ndarray:
    """An annotation in the run's data, as text for each tested sample."""
    return texts(Annotations(cohort.source, {})[title])[cohort.rows]


def subjects_of_run(cohort: Cohort, attributes: Mapping[str, Any]) -> tuple[str, list[str | None]] | None:
    """What shows that the run's samples belong together, if anything does, and each sample's subject."""
    for title in subject_columns(cohort.source.annotations):
        if groups_samples(labels := annotation_of(cohort, title)):
            return f"the annotation {title!r}", labels.tolist()
    if len(combined_by := json.loads(attributes["subject"])) > 1:
        # A sample that combines the cells of a donor and a cell type is named by both.
        title, parts = (subject_columns(combined_by) or combined_by)[0], [name.split(" / ") for name in cohort.samples]
        if all(len(each) == len(combined_by) for each in parts):
            labels = np.array([each[combined_by.index(title)] for each in parts], dtype=object)
            return (f"the annotation {title!r}", labels.tolist()) if groups_samples(labels) else None
    if json.loads(attributes["replicates"]):
        return "the replicates that the run found", _first_replicates(cohort)
    return None


def _first_replicates(cohort: Cohort) -> list[str | None]:
    """For each sample, the first of its replicates. A result lists only some groups, so all are looked for again."""
    genes = confounding_checks.genes_to_check(cohort.source, np.sort(cohort.rows), cohort.columns)
    values = np.nan_to_num(replace(cohort, hidden=None).standardised(genes).values).astype(np.float32)
    first = np.arange(len(values))
    for group in find_replicates(confounding_checks.varying(values))[0]:
        first[group] = group[0]
    are_distinct = len(set(cohort.samples)) == len(first)
    return [cohort.samples[row] if are_distinct else str(row) for row in first]


class Subjects:
    """Subjects are independent of each other, however their own samples depend on each other.

    Both tests below therefore reduce each subject to one number. Which of them a trait gets depends on the trait alone.
    """

    def __init__(self, labels: Sequence[str | None], titles: list[str]) -> None:
        codes, names = pd.factorize(np.array(labels, dtype=object))
        self.names: list[str] = names.tolist()
        self.titles = titles
        """The columns that name the subjects."""
        self._known = np.flatnonzero(codes >= 0)
        self._codes = codes[self._known]

    def means(self, values: np.ndarray | pd.DataFrame) -> pd.DataFrame:
        """Subjects x columns, over the samples in which each column is known."""
        groups = pd.DataFrame(values).iloc[self._known].groupby(self._codes)
        # A constant keeps its exact value, so that a trait with two values still has two.
        return groups.mean().where(groups.max() > groups.min(), groups.max())

    def _deviations(self, values: np.ndarray | pd.DataFrame) -> np.ndarray:
        """Each sample's difference from the mean of its subject, for the samples that have a subject."""
        return np.asarray(values)[self._known] - self.means(values).to_numpy()[self._codes]

    def constant_part(self, design: np.ndarray) -> np.ndarray:
        """Subjects x those combinations of the covariates that are constant within each subject, such as sex.

        The other covariates were already removed from the eigengenes, and tell nothing more about a subject's mean.
        """
        if not design.size:
            return np.empty((len(self.names), 0))
        deviations = self._deviations(design)
        variances, combinations = linalg.eigh(deviations.T @ deviations / len(deviations))
        return self.means(design).to_numpy() @ combinations[:, variances < 1e-10]

    def vary_within(self, variables: pd.DataFrame) -> bool:
        """Whether most of a trait's variance lies within subjects, and enough subjects have some of it."""
        deviations = np.nan_to_num(self._deviations(variables))
        total = float((variables.iloc[self._known].var(ddof=0) * variables.iloc[self._known].count()).sum())
        return (deviations**2).sum() > total / 2 and len(set(self._codes[deviations.any(axis=1)])) >= _FEWEST_VARYING

    def test_within(self, scores: np.ndarray, variables: pd.DataFrame, design: np.ndarray) -> dict[str, pd.DataFrame]:
        """For each variable, its r, n and p with each column of scores, from the slopes within the subjects.

        Each subject gives one slope, and a t test asks whether their mean is 0. With two samples a subject, that is
        the paired t test. It allows for serial correlation, and for subjects that respond differently. A slope counts
        by the trait's spread in its subject, but never more than the median one, so that no subject dominates. The
        slopes can agree by chance, so the p-value is never below that of the same test with independent samples.
        r is the correlation once each subject's means are subtracted.
        """
        tests = {}
        for title, variable in variables.items():
            observed = variable.notna().to_numpy()[self._known]
            rows, own = self._known[observed], Subjects(self._codes[observed].tolist(), [])
            x, y = own._deviations(variable.to_numpy()[rows, None]), own._deviations(scores[rows])
            spread = np.bincount(own._codes, x[:, 0] ** 2)
            covariates = (
                linalg.orth(own._deviations(design[rows]).round(10), 1e-7) if design.size else np.empty((len(rows), 0))
            )
            x, y = (each - covariates @ (covariates.T @ each) for each in (x, y))
            varying = np.flatnonzero(spread > 0)
            if len(varying) < _FEWEST_VARYING or (x**2).sum() < 1e-10 * spread.sum():
                continue
            weights = np.minimum(np.median(spread[varying]) / spread[varying, None], 1)
            xy, xx, yy = (
                pd.DataFrame(each).groupby(own._codes).sum().to_numpy()[varying] for each in (x * y, x * x, y * y)
            )
            freedom = max(np.isin(own._codes, varying).sum() - len(varying) - 1 - covariates.shape[1], 1)
            with np.errstate(divide="ignore", invalid="ignore"):
                r = xy.sum(axis=0) / np.sqrt(xx.sum() * yy.sum(axis=0))
                if_independent = 2 * special.stdtr(freedom, -np.abs(r) * np.sqrt(freedom / np.maximum(1 - r**2, 0)))
                p = np.maximum(_p_of_mean_slope(weights * xy, weights * xx), if_independent)
            p[r * (weights * xy).sum(axis=0) < 0] = 1  # The two tests disagree on the sign.
            tests[str(title)] = pd.DataFrame({"r": r, "n": len(varying), "p": p})
        return tests


def _p_of_mean_slope(xy: np.ndarray, xx: np.ndarray) -> np.ndarray:
    """The t test of the mean of the subjects' slopes xy / xx, weighted by xx. `xy` has a column for each test.

    The variance is estimated from how the subjects differ. It is corrected for their leverages h, and has
    Satterthwaite's degrees of freedom, as proposed by Bell and McCaffrey. With equal weights this is Student's test.
    """
    h = xx / xx.sum()
    variance = ((xy - h * xy.sum(axis=0)) ** 2 / (1 - h)).sum(axis=0)
    shares = h**2 / (1 - h)
    freedom = 1 / ((h**2).sum() + shares.sum() ** 2 - (shares**2).sum())
    return 2 * special.stdtr(freedom, -np.abs(xy.sum(axis=0)) / np.sqrt(variance))
