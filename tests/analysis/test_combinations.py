"""Options, tile sizes and inputs are drawn together, and every analysis and every operation is tried on them.

The outcome must be a result, or a refusal that names its cause. A traceback, a warning that is not fabdask's own, and
an option that is ignored in silence all fail. The options come from their declarations, so a new one is drawn at once.
For a wider search, give a range of seeds: `PYTHONPATH=tests python tests/analysis/test_combinations.py 100 400`.
"""

import contextlib
import inspect
import sys
import tempfile
import traceback
import warnings
from pathlib import Path
from unittest import mock

import anndata
import numpy as np
import pandas as pd
import pytest
from cohorts import frame
from matplotlib.figure import Figure

import fabdask
from fabdask._options.declaration import Group, declared
from fabdask._options.modules import ModuleSettings
from fabdask._options.requests import CalibrationRequest, ComparisonRequest, FisherZRequest, Request
from fabdask._report.style import Picture

FINDINGS = ("none", "one", "many")
ANALYSES = {
    "pairs": (fabdask.correlation_test, Request),
    "against": (fabdask.correlation_test, Request),
    "compare": (fabdask.compare, ComparisonRequest),
}


def pick(rng, values):
    return values[rng.integers(len(values))]


class Study:
    """Two cohorts, with tables and lists that suit every option that takes one."""

    def __init__(self, rng, findings, n_genes):
        self.are_counts, n = rng.random() < 0.4, pick(rng, [16, 40, 60])
        self.data, self.other = self._cohort(rng, n, n_genes, findings, "s"), self._cohort(rng, n, n_genes, "none", "e")
        self.genes = genes = list(self.data.columns)
        if rng.random() < 0.3:  # The later genes are constant, seen in one sample, and mostly missing.
            self.data[genes[-1]], self.data[genes[-2]] = 3.0, np.eye(n)[0] * 9
            self.data.iloc[3:, -3] = np.nan
        if rng.random() < 0.3:
            self.data = self.data.mask(rng.random(self.data.shape) < 0.02)
        both, place = pd.concat([self.data, self.other]), np.arange(2 * n)
        self.samples = pd.DataFrame(
            {
                "donor": [f"d{each // 2}" for each in place],
                "site": np.where(place // 2 % 4 == 3, "north", "south"),
                "batch": place // 2 % 3,
                "age": np.repeat(rng.normal(50, 9, n).round(1), 2),
            },
            both.index,
        )
        self.traits = pd.DataFrame({"weight": rng.normal(size=2 * n), "sex": [*"fm"] * n}, both.index)
        if findings != "none":
            gene = both["G0" if findings == "many" else "G2"]  # In a study of one finding, G2 has no partner.
            planted = np.log1p(gene) if self.are_counts else gene
            self.traits["weight"] = 0.1 * self.traits["weight"] + planted.fillna(planted.mean()) / planted.std()
        self.sets = {"first": genes[:4], "last": genes[3:]}
        self.examples = {
            "external": self.other,
            "against": self.traits,
            "external_against": self.traits,
            "against_columns": "weight",
            "annotations": self.samples,
            "covariates": self.samples[["batch", "age"]],
            "external_covariates": self.samples[["age"]],
            "covariate_columns": "age",
            "categorical": "batch",
            "subject": "donor",
            "pseudobulk": "donor",
            **dict.fromkeys(["subset", "subset_a", "subset_b"], "site=south"),
            "external_subset": "site=north",
            "gene_list": genes[:-1],
            "exclude_genes": genes[2:3],
            "genes_of_interest": genes[:2],
            "gene_labels": {"G0": "TP53", "G2": "MYC", "G3": "MYC"},
            "prior_matrix": self.other.corr(),
            "prior_pairs": pd.DataFrame({"a": genes[:3], "b": genes[1:4]}),
            "prior_sets": self.sets,
            "prior_modules": pd.DataFrame({"gene": genes, "module": [f"m{at % 2}" for at in range(n_genes)]}),
            "prior_loadings": pd.DataFrame(rng.normal(size=(n_genes, 2)), genes, ["first", "second"]),
        }

    def _cohort(self, rng, n, n_genes, findings, prefix):
        values = rng.normal(size=(n, n_genes))
        linked = {"none": 0, "one": 2, "many": max(n_genes // 2, 4)}[findings]
        values[:, :linked] = 0.2 * values[:, :linked] + rng.normal(size=(n, 1))
        if self.are_counts:
            values = rng.poisson(np.exp(4 + 0.7 * values)).astype(float)
        return frame(values, prefix)

    def values_for(self, name, option, default):
        """Values other than the default. The first ones are usual, and the last may be extreme."""
        if isinstance(option.kind, tuple):
            return [choice for choice in option.kind if choice != default]
        if option.kind is bool:
            return [value for value in (True, False) if value is not default]
        if option.kind in (int, float):
            usual = [0.2, 0.6] if option.kind is float else [2, 3, 5, 30]
            values = [min(max(value, option.low), option.high) for value in (*usual, option.low, 1000)]
            return [value for value in dict.fromkeys(map(option.kind, values)) if value != default]
        return [self.examples.get(name, "G1")]


def draw_options(rng, study, request, share=0.05):
    """Each option is given with the same small chance. Options that most others need have a larger one."""
    often = {"annotations": 0.2, "external": 0.4, "covariates": 0.2, "subject": 0.15, "adjust_hidden": 0.15}
    options = {}
    for name, (option, default) in declared(request).items():
        # Most values of the options for files are refused at once, which would leave little else to test.
        chance = often.get(name, share / 8 if option.kind is str or name.endswith(("genes", "columns")) else share)
        if option.kind is not None and rng.random() < chance:
            options[name] = pick(rng, study.values_for(name, option, default))
    if {"subject", "pseudobulk", "subset", "subset_a", "subset_b", "covariate_columns"} & set(options):
        options["annotations"] = study.samples
    return options


@contextlib.contextmanager
def strictly():
    """Gather fabdask's warnings, and turn any other into an error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", fabdask.FabdaskWarning)
        yield caught


def attempt(function, *arguments, **keywords):
    """What the function returns or the refusal, and the text of its warnings."""
    with strictly() as caught:
        try:
            outcome = function(*arguments, **keywords)
        except fabdask.InputError as refusal:
            outcome = refusal
    if isinstance(outcome, Exception):
        text = str(outcome)
        assert text.count(". ") >= 1 or text.count(", ") >= 1, f"This names no remedy: {text}"
    return outcome, " ".join(str(each.message) for each in caught)


def observable(result, said):
    """All that a user could notice of a run, other than the record of its settings."""
    if isinstance(result, Exception):
        return str(result)
    values = [np.nan_to_num(each.values.astype(float)).tobytes() for each in result.data_vars.values()]
    gains = [line for line in fabdask.summary(result).splitlines() if line.startswith("Prior gain")]
    return said, gains, values, [each.values.tolist() for each in result.coords.values()]


def has_nothing_to_act_on(name, study, result):
    """Whether an option rightly changes nothing, because of the data and not because of the other options."""
    if name == "missing":
        return not study.data.isna().any(axis=None)
    if name == "seed":  # It promises only that the same seed gives the same result.
        return True
    # No pair has an offset if the tiles are too small to fit a prior, or if that was asked for with max_offset=0.
    has_no_prior = "offset" in result and not result.least_r and not result.offset.fillna(0).any()
    return has_no_prior and declared(Request)[name][0].group in (Group.METHOD, Group.EXTERNAL, Group.KNOWLEDGE)


def assert_not_ignored(rng, study, analyse, request, options, result, said):
    """One of the options is named in a warning, or some other value of it changes the outcome."""
    names = [name for name in options if declared(request)[name][0].group is not Group.JOB]
    names = [name for name in names if not has_nothing_to_act_on(name, study, result)]
    if not names or (name := pick(rng, names)) in said:
        return
    option, default = declared(request)[name]
    seen = observable(result, said)
    for value in default, *study.values_for(name, option, default)[::-1]:
        if observable(*attempt(analyse, **{**options, name: value})) != seen:
            return
    raise AssertionError(f"{name} is ignored in silence.")


def call_with_drawn(rng, function, examples, *arguments, **keywords):
    """Call an operation with some of its keywords. The result is None if it is refused."""
    for name in inspect.signature(function).parameters:
        if name in examples and name not in keywords and rng.random() < 0.3:
            keywords[name] = pick(rng, examples[name])
    outcome = attempt(function, *arguments, **keywords)[0]
    return None if isinstance(outcome, Exception) else outcome


def use_result(rng, study, result, data, folder):
    """Every operation on a result. Returns the number of its discoveries."""
    with strictly():
        pairs, degrees = fabdask.discoveries(result), fabdask.degree(result)
        q = result["q_fab" if "q_fab" in result else "q"]
        assert degrees.sum() == 2 * len(pairs)
        assert len(pairs) <= int((q <= 0.05).sum()) <= 2 * len(pairs)
        assert f" {len(pairs):,} " in next(line for line in fabdask.summary(result).splitlines() if "Found" in line)
        assert fabdask.export(result, folder / "pairs.csv") == len(pairs)
    first, second = str(result.gene_a.values[0]), str(result.gene_b.values[-1])
    examples = {
        "fdr": [1e-12, 0.3, 1],
        "which": ["umpu", "fab_only", "umpu_only"],
        "top": [1, 4],
        "min_r": [0.5, 1],
        "genes": [first, [first, second]],
        "order": [study.genes[::-1]],
        "sample_values": [False],
        "gene_sets": [study.sets],
        "traits": [study.traits],
    }

    def call(function, *arguments, **keywords):
        return call_with_drawn(rng, function, examples, *arguments, **keywords)

    def plot(function, *arguments):
        call(function, *arguments, ax=Figure().add_subplot())

    readjusted = call(fabdask.readjust, result, pick(rng, declared(Request)["adjust"][0].kind))
    for each in result, result.isel(gene_b=[-1, 0]), *([] if readjusted is None else [readjusted]):
        for query in fabdask.discoveries, fabdask.degree, fabdask.adjacency, fabdask.summary:
            call(query, each)
        call(fabdask.partners, each, pick(rng, [first, second]))
    call(fabdask.export, result, folder / f"more.{pick(rng, ['tsv.gz', 'parquet', 'xlsx', 'graphml'])}")
    for name in "discoveries", "link", "pvalue_histogram", "pvalue_scatter", "ranked_pvalues", "heatmap", "network":
        plot(getattr(fabdask.plot, name), result)
    plot(lambda ax: fabdask.plot.pair(result, first, second, data, against=study.traits, ax=ax))
    # The pictures are drawn, but not turned into pixels, which would take most of this test's time.
    with mock.patch("fabdask._report.first_page.picture", draw_only):
        call(fabdask.report, result, folder / "report.html", data=data)

    settings = {"min_size": 3, **draw_options(rng, study, ModuleSettings, share=0.25)}
    if (found := call(fabdask.modules, result, data, **settings)) is not None:
        traits = call(found.traits, study.traits)
        call(found.hubs)
        call(found.enrichment, study.sets)
        call(found.project, study.other)
        call(found.preservation, study.other)
        call(found.annotate, anndata.AnnData(study.data, obs=study.samples.loc[study.data.index]))
        with strictly():
            found.save(folder / "modules")
            assert fabdask.Modules.open(folder / "modules", result, data).labels.equals(found.labels)
        call(fabdask.export, result, folder / "network.graphml", modules=folder / "modules")
        plot(fabdask.plot.modules, found)
        plot(fabdask.plot.dendrogram, found)
        plot(fabdask.plot.hubs, found, 0)
        if traits is not None:
            plot(fabdask.plot.traits, traits)
    return len(pairs)


def draw_only(draw, *_):
    draw(Figure().add_subplot())
    return Picture("data:,", 1, 1)


def draw_study(rng, findings, request):
    """The options are drawn twice from one seed, since the size of the study depends on them."""
    seed, n_genes = rng.integers(2**32), pick(rng, [6, 11, 24])
    if "adjust_hidden" in draw_options(np.random.default_rng(seed), Study(rng, findings, n_genes), request):
        n_genes = 204
    study = Study(rng, findings, n_genes)
    options = draw_options(np.random.default_rng(seed), study, request)
    if study.are_counts and rng.random() < 0.7:
        options["transform"] = pick(rng, ["logcpm", "residuals", "log"])
    options["tile_size"] = pick(rng, [n_genes // 3 + 1, n_genes // 2, n_genes - 1, 1024])
    if options.get("method") == "bootstrap":  # Its default of 2,000 resamples would take seconds.
        options["n_bootstrap"] = min(options.get("n_bootstrap", 20), 30)
    return study, options


def try_analysis(analysis, findings, seed, folder):
    """The number of discoveries, or None if the options are refused."""
    rng = np.random.default_rng([seed, list(ANALYSES).index(analysis), FINDINGS.index(findings)])
    function, request = ANALYSES[analysis]
    study, options = draw_study(rng, findings, request)
    data = (study.data, study.other) if analysis == "compare" else (study.data,)
    if analysis == "against":
        options["against"] = study.traits
    print(analysis, findings, seed, {name: each if np.isscalar(each) else "..." for name, each in options.items()})
    store = {"store": folder / "result.zarr"} if rng.random() < 0.5 else {}
    result, said = attempt(function, *data, **options, **store)
    if isinstance(result, Exception):
        return None
    assert_not_ignored(rng, study, lambda **changed: function(*data, **changed), request, options, result, said)
    return use_result(rng, study, result, data if analysis == "compare" else study.data, folder)


def try_calibrate_and_fisher_z(seed):
    """Whether each gave a result."""
    rng = np.random.default_rng(seed)
    study, options = draw_study(rng, pick(rng, FINDINGS), CalibrationRequest)
    print("calibrate", seed, {name: each if np.isscalar(each) else "..." for name, each in options.items()})
    checked = attempt(fabdask.calibrate, study.data, **{**options, "repeats": 10, "max_genes": 10})[0]
    options = {name: value for name, value in options.items() if name in declared(FisherZRequest)}
    z = attempt(lambda: fabdask.fisher_z(study.data, **options).compute())[0]
    return [not isinstance(each, Exception) for each in (checked, z)]


@pytest.mark.parametrize("findings", FINDINGS)
@pytest.mark.parametrize("analysis", ANALYSES)
def test_any_options_give_a_usable_result_or_a_refusal(analysis, findings, tmp_path_factory):
    """Draws go on until three were not refused, and one of them had the number of findings that was planted."""
    counts, wanted = [], FINDINGS.index(findings)
    for seed in range(30):
        if (count := try_analysis(analysis, findings, seed, tmp_path_factory.mktemp("drawn"))) is not None:
            counts.append(min(count, 2))
        if len(counts) >= 3 and wanted in counts:
            break
    assert len(counts) >= 3
    assert wanted in counts


def test_any_options_can_be_calibrated_or_are_refused():
    assert np.sum([try_calibrate_and_fisher_z(seed) for seed in range(6)], axis=0).min() >= 2


if __name__ == "__main__":
    for number in range(int(sys.argv[1]), int(sys.argv[2])):
        with tempfile.TemporaryDirectory() as scratch:
            try:
                if number % 10 == 9:
                    try_calibrate_and_fisher_z(number)
                else:
                    try_analysis([*ANALYSES][number % 3], FINDINGS[number // 3 % 3], number, Path(scratch))
            except Exception:
                traceback.print_exc(limit=-3, file=sys.stdout)
