"""What `fabdask.modules` returns."""

from __future__ import annotations

import contextlib
import html
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fabdask._checks import check_switch, check_whole
from fabdask._errors import InputError
from fabdask._io.options import ReadOptions
from fabdask._io.side_tables import read_gene_sets
from fabdask._messages import printable
from fabdask._modules import saving
from fabdask._modules.eigengenes import GeneVectors
from fabdask._modules.enrichment import enrichment
from fabdask._modules.find_fine_modules import Dendrogram
from fabdask._modules.preservation import preservation, projected
from fabdask._modules.source_run import ModuleOrigin
from fabdask._modules.traits import TraitRequest, against_traits
from fabdask._modules.write_to_anndata import annotate
from fabdask._options.modules import module_name, module_number
from fabdask._prepare.reload_cohort import DataNeededError, load_other_cohort
from fabdask._progress import Display, Observer
from fabdask._result.saved_modules import ModuleTables, read_modules
from fabdask._result.symbol_indexing import NameLookup
from fabdask._store import module_folder
from fabdask._store.location import Location
from fabdask._store.module_folder import FILES, RECORD, Writer

_ROWS_SHOWN = 40


class Modules:
    """Groups of co-expressed genes, numbered 0, 1, ... from the largest, and named M0, M1, ...

    `fabdask.modules` finds them, and `Modules.open` reopens saved ones. In the tables below, a gene can be looked up by
    its name or its symbol, and a module by its number or its name. Eigengenes and memberships come from the same data
    that chose the modules, so they describe that data and have no p-values.

    Attributes
    ----------
    labels : Series
        Each gene's module, or -1 for none.
    eigengenes : DataFrame
        Samples x modules: the first principal component of a module's genes, with standard deviation 1.
    membership : DataFrame
        Genes x modules: each gene's correlation with each eigengene (WGCNA's kME).
    genes : DataFrame
        Each gene's ``module`` and ``module_name``, its ``membership`` of that module, and its ``label`` if the run knew
        symbols. With fine modules it also gives the gene's ``broad_module``.
    table : DataFrame
        Each module's number of ``genes``, the share of their variance that is ``explained`` by its eigengene, the
        share of them that are ``opposed`` to it, its first ``hubs`` and its ``module_name``. For fine modules it also
        gives the ``broad_module`` that holds most of the genes, and that share as ``broad_share``.

    Examples
    --------
    >>> import fabdask
    >>> study = fabdask.simulate(structure="modules", n_modules=2, n_genes=60, strength=2)
    >>> found = fabdask.modules(fabdask.correlation_test(study.data), study.data)
    >>> int(found.table.loc["M0", "genes"])
    30
    """

    def __init__(self, tables: ModuleTables, origin: ModuleOrigin) -> None:
        self._origin = origin
        self._symbols: list[str] | None = tables.genes["label"].tolist() if "label" in tables.genes else None
        names = self._names = NameLookup(origin.genes, self._symbols, len(tables.table))
        self.labels: pd.Series = names.added_to(tables.genes["module"].copy())
        self.genes: pd.DataFrame = names.added_to(with_module_names(tables.genes))
        self.table: pd.DataFrame = names.added_to(with_module_names(tables.table))
        self.eigengenes: pd.DataFrame = names.added_to(tables.eigengenes)
        self.membership: pd.DataFrame = names.added_to(tables.membership)

    @classmethod
    def open(
        cls,
        folder: str | os.PathLike[str],
        result: Any = None,
        data: Any = None,
        *,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Modules:
        """Reopen the modules that `save`, or the command `fabdask modules`, wrote to a folder.

        Parameters
        ----------
        folder
            The folder's path or URL.
        result
            The result in which the modules were found, or its path. By default it is looked for where it was. Only
            `preservation`, `fabdask.plot.modules`, and `annotate` after a run with `subject` need it, unless the folder
            was written by fabdask 0.2.
        data
            The data that the run tested, for the same uses. By default it is the file that the run read.
        storage_options
            Options for fsspec, which are used for every URL.

        Returns
        -------
        Modules
            The same modules, with their numbers rounded to about eight digits.

        Examples
        --------
        >>> import fabdask, tempfile
        >>> study = fabdask.simulate(structure="modules", n_modules=2, n_genes=60, strength=2)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fabdask.modules(fabdask.correlation_test(study.data), study.data).save(folder)
        ...     fabdask.Modules.open(folder).table["genes"].tolist()
        [30, 30]
        """
        return open_modules(folder, result, data, storage_options, Display())

    def _for_display(self) -> pd.DataFrame:
        table = self.table.drop(columns=["module_name", "broad_share"], errors="ignore").rename(index=module_name)
        if "broad_module" in table:
            table["broad_module"] = [module_name(number) if number >= 0 else "none" for number in table["broad_module"]]
        return table

    def __repr__(self) -> str:
        rows = (
            self._for_display().reset_index().to_string(index=False, float_format="{:.2f}".format, max_rows=_ROWS_SHOWN)
        )
        return printable(headline(self) + f"\n{rows}" * bool(len(self.table)))

    def _repr_html_(self) -> str:
        rows = self._for_display().to_html(float_format="{:.2f}".format, max_rows=_ROWS_SHOWN)
        return f"<p>{html.escape(headline(self))}</p>" + rows * bool(len(self.table))

    def hubs(self, top: int = 10, *, module: int | str | None = None) -> pd.DataFrame:
        """List the genes that follow their module's eigengene most closely.

        Parameters
        ----------
        top
            How many genes to list for each module.
        module
            One module, as 0 or "M0". By default, all are listed.

        Returns
        -------
        DataFrame
            Rows of `genes`, by module and then by the absolute value of the membership.

        Examples
        --------
        >>> import fabdask
        >>> study = fabdask.simulate(structure="modules", n_modules=2, n_genes=60, strength=2)
        >>> found = fabdask.modules(fabdask.correlation_test(study.data), study.data)
        >>> found.hubs(2)["module_name"].tolist()
        ['M0', 'M0', 'M1', 'M1']
        """
        top = check_whole("top", top, 1, 10**9, has_flag=False)
        numbers = self.table.index if module is None else [module_number(module, len(self.table))]
        return self.genes.iloc[[place for number in numbers for place in ranked_genes(self, number)[:top]]]

    def traits(
        self,
        table: Any,
        columns: Any = None,
        *,
        subject: Any = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Test each module's eigengene against each trait of the samples.

        The traits are adjusted for the run's covariates, as the genes were. A quantity gets the classical test of
        correlation, guarded against skewed values. A trait with two levels also has to pass Welch's test. With more
        levels, each is tested in that way against the rest, and the smallest p-value is multiplied by their number.

        Parameters
        ----------
        table
            A file or a DataFrame with one row for each sample. Rows are matched to samples by name.
        columns
            The traits to test. By default, all columns are tested that do not look like identifiers or dates.
        subject
            One or more columns of the table, or annotations in the run's data, that say which samples come from the
            same subject. A trait that mostly differs between subjects is then tested on their means, and one that
            mostly varies within them on their slopes. By default, a column with a title such as ``donor`` or
            ``patient`` is used, or else the replicates that the run found. Give "none" for independent samples.
        storage_options
            Options for fsspec, if the table is a URL.

        Returns
        -------
        DataFrame
            A row for each ``module`` and ``trait``, with the smallest ``p`` first, and ``q`` by Benjamini and Hochberg
            over all rows. ``higher`` names the levels in which the module is above its mean, the highest first.
            ``tested_on`` says whether ``n`` counts samples or subjects. For a trait with more than two levels, ``r`` is
            the largest absolute correlation of one level against the rest.

        Examples
        --------
        >>> import fabdask, numpy as np, pandas as pd
        >>> study = fabdask.simulate(structure="modules", n_modules=2, n_genes=60, strength=2)
        >>> found = fabdask.modules(fabdask.correlation_test(study.data), study.data)
        >>> status = np.where(found.eigengenes["M1"] > 0, "ill", "well")
        >>> tests = found.traits(pd.DataFrame({"status": status}, found.eigengenes.index))
        >>> tests.loc[0, ["module_name", "trait", "higher"]].tolist()
        ['M1', 'status', 'ill']
        """
        return traits_of(self, TraitRequest(table, columns, subject, storage_options), self._origin.observer)

    def enrichment(self, sets: Any, *, storage_options: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """Test each module for an excess of the genes of each gene set.

        The test is Fisher's one-sided test within strata of mean expression, with the tested genes as the background.

        Parameters
        ----------
        sets
            A GMT or GMX file, or a mapping from each set's name to its genes. Genes may be named by their symbols.
        storage_options
            Options for fsspec, if the file is a URL.

        Returns
        -------
        DataFrame
            A row for each ``module`` and ``set`` that share a gene, with the smallest ``p`` first. ``fold`` is the
            ``overlap`` over that expected by chance, and ``q`` allows for all pairs of a module and a set.

        Examples
        --------
        >>> import fabdask
        >>> study = fabdask.simulate(structure="modules", n_modules=2, n_genes=60, strength=2)
        >>> found = fabdask.modules(fabdask.correlation_test(study.data), study.data)
        >>> tests = found.enrichment({"pathway": found.hubs(12, module="M1").index})
        >>> tests.loc[0, ["module_name", "set"]].tolist()
        ['M1', 'pathway']
        """
        read = read_gene_sets(sets, ReadOptions(storage_options=storage_options))
        return enrichment_of(self, read, self._origin.observer)

    def project(self, other: Any, **keywords: Any) -> pd.DataFrame:
        """Score the samples of another cohort on these modules.

        Each score is the same weighted sum of standardised genes as the module's eigengene.

        Parameters
        ----------
        other
            Expression data in any form that `correlation_test` takes. It gets the run's transform.
        **keywords
            Those of `correlation_test` that read a cohort, choose its samples and adjust them, such as `layer`,
            `subset`, `covariates` and `transform`.

        Returns
        -------
        DataFrame
            Samples x modules, with standard deviation 1. A module with fewer than 3 genes in the cohort gets NaN.

        Examples
        --------
        >>> import fabdask
        >>> study = fabdask.simulate(structure="modules", n_modules=2, n_genes=60, strength=2)
        >>> found = fabdask.modules(fabdask.correlation_test(study.data), study.data)
        >>> found.project(study.external).shape == (len(study.external), 2)
        True
        """
        return OtherCohort(self, other, keywords, must_be_independent=False).scores()

    def preservation(self, other: Any, **keywords: Any) -> pd.DataFrame:
        """Test whether the genes of each module are also co-expressed in a cohort of other samples.

        Parameters
        ----------
        other
            Expression data in any form that `correlation_test` takes. Samples that the run tested are refused.
        **keywords
            As for `project`.

        Returns
        -------
        DataFrame
            A row for each module. ``coherence`` is the mean r of its pairs in the other cohort, each with the sign that
            it has in this one. ``by_chance`` is the same for 999 random sets of genes of similar mean expression, and
            ``z``, ``p`` and ``q`` compare the two. ``hub_agreement`` is the correlation between the genes' memberships
            in the two cohorts.

        Examples
        --------
        >>> import fabdask
        >>> study = fabdask.simulate(structure="modules", n_modules=2, n_genes=60, strength=2)
        >>> found = fabdask.modules(fabdask.correlation_test(study.data), study.data)
        >>> (found.preservation(study.external)["q"] < 0.05).tolist()
        [True, True]
        """
        return OtherCohort(self, other, keywords, must_be_independent=True).preservation()

    def annotate(self, adata: Any, key: str = "module") -> None:
        """Put the modules and their eigengenes into the AnnData that was tested.

        Genes that were not tested get the module -1, and cells that were not tested get NaN. If the run combined the
        cells of each subject, a cell gets its subject's eigengenes.

        Parameters
        ----------
        adata
            The AnnData, which is changed in place.
        key
            The modules go to ``var[key]``, ``var[key + "_name"]``, ``var[key + "_membership"]`` and
            ``obsm[key + "_eigengenes"]``.

        Returns
        -------
        None

        Examples
        --------
        >>> import anndata, fabdask
        >>> adata = anndata.AnnData(fabdask.simulate(structure="modules", n_modules=2, n_genes=60, strength=2).data)
        >>> fabdask.modules(fabdask.correlation_test(adata), adata).annotate(adata)
        >>> adata.obsm["module_eigengenes"].columns.tolist()
        ['M0', 'M1']
        """
        if not all(hasattr(adata, name) for name in ("var", "obsm", "obs_names")):
            raise InputError(f"Expected an AnnData, not {type(adata).__name__}. Give the one that was tested.")
        annotate(adata, key, self.genes, self.eigengenes, self._origin)

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the modules to a folder, from which `Modules.open` reopens them.

        The tables are CSV files. Each gene's strongest discoveries are written as GraphML, for Cytoscape.

        Parameters
        ----------
        folder
            A path or a URL.
        overwrite
            Whether to replace modules that the folder already holds. Files that fabdask did not write are left alone.
        storage_options
            Options for fsspec, if the folder is a URL.

        Returns
        -------
        None

        Examples
        --------
        >>> import fabdask, os, tempfile
        >>> study = fabdask.simulate(structure="modules", n_modules=2, n_genes=60, strength=2)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fabdask.modules(fabdask.correlation_test(study.data), study.data).save(folder)
        ...     "genes.csv" in os.listdir(folder)
        True
        """
        location, overwrite = Location.of(folder, storage_options), check_switch("overwrite", overwrite)
        module_folder.save(location, files_of(self), FILES, overwrite, self._origin.inputs())


def open_modules(
    folder: str | os.PathLike[str],
    result: Any,
    data: Any,
    storage_options: Mapping[str, Any] | None,
    observer: Observer,
) -> Modules:
    saved = read_modules(folder, storage_options)
    genes = saved.tables.genes.index.tolist()
    dendrogram = Dendrogram(len(genes), *saved.merges) if saved.merges else None
    origin = ModuleOrigin(genes, None, None, saved.graph, dendrogram, observer, result, data, storage_options)
    origin.folder, origin.recorded_run_id = saved.folder, saved.run_id
    if RECORD in saved.folder.files:
        with saved.folder.reading(RECORD) as file:
            origin.restore(file.read())
    if result is not None:
        origin.attributes = dict(origin.result.attrs)  # Opening the result checks that it is the modules' own.
    return Modules(saved.tables, origin)


def origin_of(found: Modules) -> ModuleOrigin:
    return found._origin


def with_module_names(table: pd.DataFrame) -> pd.DataFrame:
    """The table with a last column `module_name`, by which it joins the columns of eigengenes.csv."""
    numbers = table.get("module", table.index)
    names = [module_name(number) if number >= 0 else np.nan for number in numbers]
    return table.assign(module_name=np.array(names, dtype=object))


def headline(found: Modules) -> str:
    """One sentence that says how many modules there are, and how many genes they hold."""
    count, placed, total, origin = len(found.table), int(found.table["genes"].sum()), len(found.labels), found._origin
    kind = "fine " if origin.detail == "fine" else "signed " if origin.settings and origin.settings.signed else ""
    if count:
        return f"{count:,} {kind}module{'s hold' if count > 1 else ' holds'} {placed:,} of the {total:,} genes."
    if origin.settings is None:
        return "No module was found."
    return (
        f"No {kind}module of {origin.settings.min_size} or more genes stands out among the discoveries at FDR "
        f"{origin.fdr:g}."
    )


def ranked_genes(found: Modules, number: int) -> np.ndarray:
    """The positions of a module's genes, from its first hub to its weakest member."""
    members = np.flatnonzero(found.labels.to_numpy() == number)
    return members[np.argsort(-np.abs(found.genes["membership"].to_numpy()[members]), kind="stable")]


def shown_names(found: Modules, positions: np.ndarray) -> list[str]:
    """The symbols of these genes, or their names if the run knew no symbols."""
    return [(found._symbols or found._origin.genes)[position] for position in positions]


def traits_of(found: Modules, request: TraitRequest, observer: Observer) -> pd.DataFrame:
    return with_module_names(against_traits(found.eigengenes, found._origin, request, observer.warn))


def enrichment_of(found: Modules, sets: Mapping[str, Any], observer: Observer) -> pd.DataFrame:
    tested = np.flatnonzero(_were_tested(found))
    genes, symbols = [found._origin.genes[place] for place in tested], found._symbols and shown_names(found, tested)
    labels, expression = found.labels.to_numpy()[tested], found._origin.expression[tested]
    return with_module_names(enrichment(labels, genes, symbols, expression, sets, observer))


def _were_tested(found: Modules) -> np.ndarray:
    """Genes that could not be tested have no membership."""
    return found.membership.iloc[:, :1].notna().all(axis=1).to_numpy()


def files_of(found: Modules) -> dict[str, Writer]:
    """The files that `Modules.save` writes."""
    tables, origin = ModuleTables(found.table, found.genes, found.eigengenes, found.membership), found._origin
    writers = saving.writers_of(tables, origin.graph, origin.dendrogram)
    with contextlib.suppress(DataNeededError):  # Modules of fabdask 0.2 that were reopened without their run.
        record = origin.to_json()
        writers[RECORD] = lambda file: file.write(record)
    return writers


class OtherCohort:
    """Another cohort with the modules' genes, prepared as the run's was."""

    def __init__(self, found: Modules, data: Any, keywords: dict[str, Any], must_be_independent: bool) -> None:
        self.found, origin = found, found._origin
        own = origin.cohort if must_be_independent else None
        cohort = load_other_cohort(origin.attributes, origin.genes, data, origin.observer, keywords, own)
        self.vectors = GeneVectors(cohort)

    def scores(self) -> pd.DataFrame:
        found, weights = self.found, self.found._origin.weights
        weights = found.genes["membership"].to_numpy() if weights is None else weights
        scores = projected(self.vectors, found.labels.to_numpy(), weights)
        table = pd.DataFrame(scores, pd.Index(self.vectors.cohort.samples, name="sample"), found.eigengenes.columns)
        return found._names.added_to(table)

    def preservation(self) -> pd.DataFrame:
        found, settings = self.found, self.found._origin.settings
        of_genes = found.labels.to_numpy(), found.genes["membership"].to_numpy(), _were_tested(found)
        table = preservation(self.vectors, *of_genes, settings.seed if settings else 0)
        return found._names.added_to(with_module_names(table))
