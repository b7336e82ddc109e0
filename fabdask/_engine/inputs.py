"""What a run is given besides its statistical settings, and how it speaks to its user."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from fabdask._errors import InputError
from fabdask._readers.options import ReadOptions


@dataclass(frozen=True)
class Inputs:
    """`correlation_test` describes each field."""

    data: Any
    external: Any = None
    genes: str | None = None
    external_genes: str | None = None
    layer: str | None = None
    external_layer: str | None = None
    sheet: str | None = None
    external_sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    storage_options: Mapping[str, Any] | None = None
    annotations: Any = None
    subset: Any = None
    external_subset: Any = None
    gene_list: Any = None
    genes_of_interest: Any = None
    covariates: Any = None
    external_covariates: Any = None
    covariate_columns: Sequence[str] | None = None
    categorical: Sequence[str] | None = None
    prior_matrix: Any = None
    prior_matrix_n: int | None = None
    prior_pairs: Any = None
    prior_sets: Any = None
    prior_modules: Any = None
    prior_loadings: Any = None

    def cohort_options(self, external: bool = False) -> ReadOptions:
        return ReadOptions(
            genes=(self.external_genes or self.genes) if external else self.genes,
            layer=(self.external_layer or self.layer) if external else self.layer,
            sheet=(self.external_sheet or self.sheet) if external else self.sheet,
            encoding=self.encoding,
            separator=self.separator,
            decimal=self.decimal,
            storage_options=self.storage_options,
            genes_flag="--external-genes" if external else "--genes",
        )

    def side_options(self) -> ReadOptions:
        return ReadOptions(encoding=self.encoding, storage_options=self.storage_options)


class Observer(Protocol):
    """Hears how a run is going."""

    def progress(self, stage: str, done: int, total: int) -> None:
        """`done` of `total` steps of a stage are finished."""

    def inform(self, message: str) -> None:
        """A fact worth a line in a log."""

    def warn(self, message: str) -> None:
        """Something that bears on the p-values."""


class Silent:
    """An observer that says nothing."""

    def progress(self, stage: str, done: int, total: int) -> None:
        pass

    def inform(self, message: str) -> None:
        pass

    def warn(self, message: str) -> None:
        pass


@dataclass
class Journal:
    """The warnings and exclusions of a run, which the result keeps."""

    observer: Observer
    warnings: list[str] = field(default_factory=list)
    dropped: list[dict[str, Any]] = field(default_factory=list)

    def warn(self, *messages: str) -> None:
        for message in messages:
            if message not in self.warnings:
                self.warnings.append(message)
                self.observer.warn(message)

    def drop(self, cohort: str, what: str, names: Sequence[str], reason: str, warn: bool = True) -> None:
        """Record that some "genes" or "samples" take no part. `reason` completes "because they ..."."""
        if not len(names):
            return
        self.dropped.append(
            {"cohort": cohort, "what": what, "count": len(names), "reason": reason, "names": list(names[:20])}
        )
        if warn:
            self.warn(f"{what.capitalize()} of {cohort} that {reason} are left out ({len(names):,}): {few(names)}.")


def few(names: Sequence[str], most: int = 5) -> str:
    """The first few names, for a message."""
    shown = ", ".join(names[:most])
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown


def as_names(names: Any) -> list[str]:
    """One name, several or none."""
    if getattr(names, "ndim", 1) > 1:
        raise InputError(f"Expected names, not a {type(names).__name__} with rows and columns. Give one column of it.")
    if isinstance(names, str) or getattr(names, "ndim", 1) == 0 or not isinstance(names, Iterable | None):
        return [str(names.item() if hasattr(names, "item") else names)]
    return [str(name) for name in (() if names is None else getattr(names, "to_numpy", lambda: names)())]
