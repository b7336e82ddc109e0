"""What `fabdask.modules` returns."""

from __future__ import annotations

import html
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from fabdask._checks import check_switch, check_whole
from fabdask._errors import InputError
from fabdask._io.options import ReadOptions
from fabdask._io.side_tables import read_gene_sets
from fabdask._messages import printable
from fabdask._modules.eigengenes import GeneVectors
from fabdask._modules.enrichment import enrichment
from fabdask._modules.preservation import preservation, projected
from fabdask._modules.saving import Writer, annotate, as_csv, as_graphml, save
from fabdask._modules.traits import against_traits
from fabdask._options.modules import ModuleSettings, module_name
from fabdask._prepare.reload import ReloadedCohort, load_other_cohort
from fabdask._prepare.run_log import Observer
from fabdask._store.location import Location

_NAMED_HUBS = 5


class Modules:
    """Groups of genes that vary together, numbered 0, 1, ... from the largest.

    Eigengenes and memberships come from the data that chose them: they describe, and have no p-values.

    Attributes
    ----------
    labels : Series
        Each gene's module, or -1 for none.
    eigengenes : DataFrame
        Samples x modules: the first principal component of a module's genes, with standard deviation 1.
    membership : DataFrame
        Genes x modules: each gene's correlation with each eigengene (WGCNA's kME).
    genes : DataFrame
        Each gene's ``module``, its ``membership`` of that one, and its ``label`` if the run knew symbols.
    table : DataFrame
        Each module's number of ``genes``, the share of their variance that is ``explained`` by its eigengene, the
        share of them that are ``opposed`` to it, and its first ``hubs``.
    """

    def __init__(
        self,
        result: xr.Dataset,
        cohort: ReloadedCohort,
        profiles: GeneVectors,
        graph: sparse.csr_array,
        labels: np.ndarray,
        eigengenes: np.ndarray,
        symbols: list[str] | None,
        fdr: float,
        settings: ModuleSettings,
        observer: Observer,
    ) -> None:
        self._result, self._cohort, self._graph, self._symbols = result, cohort, graph, symbols
        self._fdr, self._settings, self._observer, self._tested = fdr, settings, observer, profiles.usable
        self._profiles = profiles
        genes, numbers = pd.Index(cohort.genes, name="gene"), pd.Index(np.arange(len(eigengenes)), name="module")
        membership = np.where(profiles.usable[:, None], profiles.membership(eigengenes), np.nan)
        own, inside = np.full(len(genes), np.nan), np.flatnonzero(labels >= 0)
        own[inside] = membership[inside, labels[inside]]
        self._weights = np.zeros(len(genes))
        for label, eigengene in enumerate(eigengenes):
            self._weights[labels == label] = profiles.along(np.flatnonzero(labels == label), eigengene)

        self.labels = pd.Series(labels, genes, name="module")
        self.membership = pd.DataFrame(membership, genes, numbers)
        scores = eigengenes.T * np.sqrt(profiles.n - 1)
        self.eigengenes = pd.DataFrame(scores, pd.Index(cohort.samples, name="sample"), numbers)
        self.genes = pd.DataFrame({"module": labels, "membership": own}, genes)
        if symbols:
            self.genes["label"] = symbols
        sizes = np.bincount(labels[inside], minlength=len(numbers))
        columns = {
            "genes": sizes,
            "explained": np.bincount(labels[inside], own[inside] ** 2, len(numbers)) / sizes,
            "opposed": np.bincount(labels[inside], own[inside] < 0, len(numbers)) / sizes,
            "hubs": [", ".join(self._hub_names(label)[:_NAMED_HUBS]) for label in numbers],
        }
        self.table = pd.DataFrame(columns, numbers)

    def _hubs(self, label: int, top: int) -> np.ndarray:
        members = np.flatnonzero(self.labels.to_numpy() == label)
        return members[np.argsort(-np.abs(self.genes["membership"].to_numpy()[members]), kind="stable")[:top]]

    def _hub_names(self, label: int) -> list[str]:
        """Probes of one symbol count once."""
        return list(dict.fromkeys(self._names(self._hubs(label, 50))))

    def _names(self, places: np.ndarray) -> list[str]:
        return [(self._symbols or self._cohort.genes)[place] for place in places]

    def _headline(self) -> str:
        count, placed, total = len(self.table), int(self.table["genes"].sum()), len(self.labels)
        if not count:
            return (
                f"No module of {self._settings.min_size} or more genes stands out among the discoveries at FDR "
                f"{self._fdr:g}."
            )
        kind = "signed " * self._settings.signed
        return f"{count:,} {kind}module{'s hold' if count > 1 else ' holds'} {placed:,} of the {total:,} genes."

    def __repr__(self) -> str:
        table = self.table.reset_index().to_string(index=False, float_format="{:.2f}".format, max_rows=40)
        return printable(self._headline() + f"\n{table}" * bool(len(self.table)))

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.2f}".format, max_rows=40)
        return f"<p>{html.escape(self._headline())}</p>" + table * bool(len(self.table))

    def hubs(self, top: int = 10) -> pd.DataFrame:
        """The rows of `genes` for the `top` genes of each module, by the size of their membership."""
        top = check_whole("top", top, 1, 10**9, has_flag=False)
        return self.genes.iloc[[place for label in self.table.index for place in self._hubs(label, top)]]

    def traits(
        self, table: Any, columns: Any = None, *, storage_options: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Test each eigengene against each trait of a table by sample, which is read as `against` is.

        The traits are adjusted for the run's covariates, as the genes were. ``p`` is the classical test's, with the
        guard against skew, and ``q`` is by Benjamini and Hochberg over all rows. The best come first.
        """
        return against_traits(self.eigengenes, self._cohort, table, columns, storage_options, self._observer.warn)

    def enrichment(self, sets: Any, *, storage_options: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """Test each module for an excess of each gene set: a GMT file, or a mapping from name to genes.

        The test is Fisher's, one-sided, with the tested genes as the background. Sets may name genes by their symbols.
        There is a row for each module and set that share a gene, best first; ``q`` allows for the others too.
        """
        read, places = read_gene_sets(sets, ReadOptions(storage_options=storage_options)), np.flatnonzero(self._tested)
        genes, symbols = [self._cohort.genes[place] for place in places], self._symbols and self._names(places)
        return enrichment(self.labels.to_numpy()[places], genes, symbols, read)

    def project(self, other: Any, **keywords: Any) -> pd.DataFrame:
        """The eigengenes of the same modules in another cohort: the same weighted sums of its standardised genes.

        It gets the run's transform. `keywords` are those of `correlation_test` that read a cohort, choose its samples
        and adjust them, such as `subset`, `covariates` and `transform`.
        """
        return self._projected(*self._other(other, False, keywords))

    def preservation(self, other: Any, **keywords: Any) -> pd.DataFrame:
        """How well each module holds together in a cohort of other samples, which is read as for `project`.

        ``coherence`` is the mean r there of the module's pairs, each with the sign that it has here. ``by_chance`` is
        that of 999 random sets of as many genes, and ``z``, ``p`` and ``q`` compare the two. ``hub_agreement`` is the
        correlation between the genes' memberships here and there.
        """
        return self._preserved(self._other(other, True, keywords)[1])

    def _other(self, other: Any, apart: bool, keywords: dict[str, Any]) -> tuple[list[str], GeneVectors]:
        cohort = load_other_cohort(
            self._result.attrs, self._cohort.genes, other, self._observer, keywords, self._cohort if apart else None
        )
        return cohort.samples, GeneVectors(cohort)

    def _projected(self, samples: list[str], other: GeneVectors) -> pd.DataFrame:
        scores = projected(other, self.labels.to_numpy(), self._weights)
        return pd.DataFrame(scores, pd.Index(samples, name="sample"), self.eigengenes.columns)

    def _preserved(self, other: GeneVectors) -> pd.DataFrame:
        labels, own = self.labels.to_numpy(), self.genes["membership"].to_numpy()
        return preservation(other, labels, own, self._tested, self._settings.seed)

    def annotate(self, adata: Any, key: str = "module") -> None:
        """Put ``var[key]``, ``var[key + "_membership"]`` and ``obsm[key + "_eigengenes"]`` into an AnnData.

        Genes that were not tested get -1, and cells that were not get NaN. After `pseudobulk`, a cell gets its sum's.
        """
        if not all(hasattr(adata, name) for name in ("var", "obsm", "obs_names")):
            raise InputError(f"Expected an AnnData, not {type(adata).__name__}. Give the one that was tested.")
        annotate(self.genes, self.eigengenes, self._cohort, self._result, adata, key)

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the tables as CSV, and for Cytoscape the graph of each gene's strongest discoveries as GraphML."""
        save(files_of(self), Location.of(folder, storage_options), check_switch("overwrite", overwrite))


@dataclass(frozen=True)
class ModuleOrigin:
    """The run in which modules were found, and the settings that found them."""

    run_id: str
    fdr: float
    settings: ModuleSettings
    cohort: ReloadedCohort


def origin_of(found: Modules) -> ModuleOrigin:
    return ModuleOrigin(found._result.attrs["run_id"], found._fdr, found._settings, found._cohort)


def headline(found: Modules) -> str:
    """One sentence that says how many modules there are, and how many genes they hold."""
    return found._headline()


def files_of(found: Modules) -> dict[str, Writer]:
    """The files that `Modules.save` writes."""
    return {
        "modules.csv": as_csv(found.table),
        "genes.csv": as_csv(found.genes),
        "eigengenes.csv": as_csv(found.eigengenes.rename(columns=module_name)),
        "membership.csv": as_csv(found.membership.rename(columns=module_name)),
        "network.graphml": as_graphml(found._graph, found.genes),
    }
