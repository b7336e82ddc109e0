"""Rows and columns that are not samples or genes, under titles that no list could know."""

import os
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fabdask
from fabdask._errors import InputError

NUMBERED = [f"{group}_{copy}" for group in ("ctrl", "ko") for copy in range(1, 5)]
TISSUES = ["brain", "colon", "heart", "kidney", "liver", "lung", "ovary", "spleen"]


def table(kind, n_genes=200, samples=NUMBERED, seed=0):
    """Genes x samples."""
    rng, shape = np.random.default_rng(seed), (n_genes, len(samples))
    level, noise = rng.normal(size=(n_genes, 1)), rng.normal(size=shape)
    counts = rng.poisson(np.exp(5 + 1.5 * level + 0.3 * noise + rng.normal(0, 0.4, len(samples))))
    values = {
        "counts": counts,
        "cpm": 1e6 * counts / counts.sum(axis=0),
        "logs": np.log2(counts + 1),
        "flat": 8 + noise,
        "centred": noise,
        "fractions": 1 / (1 + np.exp(2 * level + 0.5 * noise)),
        "cells": rng.poisson(np.exp(level - 1 + noise)),
        "gaps": np.where(rng.random(shape) < rng.uniform(0, 0.6, len(samples)), np.nan, 8 + 2 * level + noise / 2),
    }[kind]
    return pd.DataFrame(values, [f"G{gene}" for gene in range(n_genes)], samples).round(3).rename_axis("gene")


def extra_column(kind, frame):
    rng, one, other = np.random.default_rng(1), frame.iloc[:, :4], frame.iloc[:, 4:]
    return {
        "p-value": stats.ttest_ind(one, other, axis=1).pvalue,
        "statistic": stats.ttest_ind(one, other, axis=1).statistic,
        "change": np.log2(other.mean(axis=1) + 1) - np.log2(one.mean(axis=1) + 1),
        "mean": frame.mean(axis=1),
        "mean of a group": one.mean(axis=1),
        "sum": frame.sum(axis=1),
        "median": frame.median(axis=1),
        "deviation": frame.std(axis=1),
        "largest": frame.max(axis=1),
        "position": rng.integers(10**6, 10**8, len(frame)),
    }[kind].round(4)


EXTRA_COLUMNS = ["p-value", "statistic", "change", "mean", "mean of a group", "sum", "median", "deviation", "largest"]


@pytest.mark.parametrize("what", [*EXTRA_COLUMNS, "position"])
@pytest.mark.parametrize("kind", ["counts", "cpm", "logs", "flat"])
@pytest.mark.parametrize("samples", [NUMBERED, TISSUES], ids=["numbered", "words"])
def test_a_column_that_is_no_sample_is_left_out_and_named(read, kind, what, samples):
    frame = table(kind, samples=samples)
    source = read(frame.assign(Zorg=extra_column(what, frame)), genes="rows")
    np.testing.assert_array_equal(source.matrix.read(slice(None)), frame.T)
    (note,) = source.notes
    assert "left out: Zorg (" in note


@pytest.mark.parametrize("what", ["p-value", "statistic", "mean", "sum", "position"])
def test_six_genes_are_enough_and_so_are_rows(read_text, what):
    frame = table("flat", 6)
    longer = frame.assign(Zorg=extra_column(what, frame))
    for source in (read_text(longer.to_csv()), read_text(longer.T.to_csv(), genes="columns")):
        assert source.samples == NUMBERED
        assert "left out: Zorg (" in source.notes[0]


def test_a_column_on_the_scale_of_the_samples_that_does_not_follow_them(read_text):
    frame = table("counts")
    source = read_text(frame.assign(Zorg=frame.ctrl_1.to_numpy()[::-1]).to_csv())
    assert source.samples == NUMBERED
    assert "Zorg (does not follow" in source.notes[0]


def test_an_average_that_cannot_be_recomputed_is_named(read_text):
    frame = table("logs", samples=TISSUES)
    assert "Zorg (has less noise" in read_text(frame.assign(Zorg=np.log2((2**frame).mean(axis=1))).to_csv()).notes[0]


def test_statistics_of_many_comparisons_do_not_outvote_the_samples(read_text):
    frame, rng = table("logs", samples=NUMBERED[:4]), np.random.default_rng(0)
    for number in range(4):
        frame[f"cmp{number}"], frame[f"sig of {number}"] = rng.normal(size=200), rng.random(200)
    assert read_text(frame.to_csv()).samples == NUMBERED[:4]


@pytest.mark.parametrize("kind", ["counts", "cpm", "logs", "flat", "centred", "fractions", "cells", "gaps"])
@pytest.mark.parametrize("samples", [NUMBERED, TISSUES], ids=["numbered", "words"])
def test_no_false_alarms(read, kind, samples):
    for seed, n_genes in enumerate([6, 6, 20, 20, 60, 60, 400]):
        assert read(table(kind, n_genes, samples, seed), genes="rows").notes == []


def test_large_values_that_were_rounded_are_no_false_alarm(read_text):
    frame = table("counts", 20, TISSUES).astype(float)
    frame.iloc[3, 2:] = 0.5
    assert read_text(frame.to_csv()).notes == []


def test_a_failed_sample_is_named_and_kept(read_text):
    frame = table("logs")
    frame["ko_2"] /= 20
    source = read_text(frame.to_csv())
    assert source.samples == NUMBERED
    assert "unlike the others: ko_2 (" in source.notes[0]


def test_a_batch_of_its_own_is_kept(read):
    frame = table("centred", samples=[f"{batch}{number}" for batch in "AB" for number in range(10)])
    frame.iloc[:, 14:] += 50
    frame.columns = [*frame.columns[:14], *(f"late{number}" for number in range(6))]
    assert len(read(frame.T).samples) == len(read(frame, genes="rows").samples) == 20


def test_values_overrule_titles(read_text):
    lines = ["SUM149PT", "SUM44PE", "MCF7", "T47D", "wild type", "day3_end"]
    assert read_text(table("logs", samples=lines).to_csv()).notes == []
    relatives = [f"{group}_{copy}" for group in ("FDR", "HC") for copy in range(3)]
    source = read_text(table("logs", samples=relatives).to_csv())
    assert source.samples == relatives
    assert "with the values of a sample" in source.notes[0]


@pytest.mark.parametrize(
    "titles",
    [
        ["baseMean", "log2FoldChange", "lfcSE", "stat", "pvalue", "padj"],
        ["AveExpr", "logFC", "B", "t", "P.Value", "adj.P.Val"],
        ["Mittel", "Effekt", "Fehler", "Wald", "Wert", "korrigiert"],
    ],
    ids=["DESeq2", "limma", "unknown"],
)
def test_test_results_alone_are_refused(read_text, titles):
    normal, uniform = np.random.default_rng(0).normal(size=(3, 50)), np.random.default_rng(1).random((3, 50))
    columns = np.exp(5 + normal[0]), normal[1], uniform[0], 3 * normal[2], uniform[1], uniform[2]
    with pytest.raises(InputError, match="test results") as refusal:
        read_text(pd.DataFrame(dict(zip(titles, columns, strict=True))).to_csv(), genes="rows")
    assert all(title in str(refusal.value) for title in titles)


def beside(frame, form, **others):
    measures = {"v": frame, **others}
    return pd.DataFrame({form.format(s=s, m=m): values[s] for s in frame for m, values in measures.items()})


@pytest.mark.parametrize("form", ["{s}_{m}", "{m} {s}", "{s}.{m}"])
@pytest.mark.parametrize("other", ["bounds", "error", "detection", "raw", "scaled"])
@pytest.mark.parametrize("n_genes", [6, 200])
def test_the_pattern_in_a_refusal_chooses_the_values(read_text, form, other, n_genes):
    frame = table("logs", n_genes)
    noise = pd.DataFrame(np.random.default_rng(0).random(frame.shape), frame.index, frame.columns)
    others = {
        "bounds": {"lower": frame * 0.6, "upper": frame * 1.4},
        "error": {"err": 2 * noise},
        "detection": {"det": noise},
        "scaled": {"norm": frame / frame.sum() * frame.sum().mean()},
        "raw": {"n": (2**frame).round()},
    }[other]
    text = beside(frame, form, **others).to_csv()
    with pytest.raises(InputError, match="several columns for each sample") as refusal:
        read_text(text)
    (pattern,) = shlex.split(re.search(r"--columns ('[^']*')", refusal.value.args[0])[1])
    source = read_text(text, columns=pattern)
    np.testing.assert_array_equal(source.matrix.read(slice(None)), frame.T)
    assert source.notes == []


@pytest.mark.parametrize("kind", ["counts", "logs", "flat"])
def test_paired_samples_are_not_two_measures(read_text, kind):
    samples = [f"P{patient}_{visit}" for patient in range(6) for visit in ("pre", "post")]
    source = read_text(table(kind, samples=samples).to_csv())
    assert (source.samples, source.notes) == (samples, [])


def test_cuffdiff(read_text):
    frame = table("flat", 6)
    wide = beside(frame, "{s}_{m}", conf_lo=frame * 0.6, conf_hi=frame * 1.4, status=frame.map(lambda _: "OK"))
    np.testing.assert_array_equal(read_text(wide.to_csv()).matrix.read(slice(None)), frame.T)


def test_columns_by_name_overrule_the_screening(read_text, write, tmp_path):
    frame = table("logs")
    text = frame.assign(Total=frame.sum(axis=1), length=7).to_csv()
    for columns in ("ko_1,Total,length", ["length", "ko_1", "Total"]):
        source = read_text(text, columns=columns)
        assert (source.samples, source.notes) == (["ko_1", "Total", "length"], [])
    with pytest.raises(InputError, match=r"'wt_\*' fits no column.*ctrl_1"):
        read_text(text, columns="wt_*")
    assert fabdask.ingest(write(text), tmp_path / "store.zarr", columns="ctrl_?") == (4, 200)


@pytest.mark.parametrize(
    "counters",
    [["no_feature", "ambiguous", "too_low_aQual"], ["ohne Merkmal", "mehrdeutig"], ["Library size"], ["N_unmapped"]],
    ids=lambda names: names[0],
)
def test_rows_of_a_read_counter(read_text, counters):
    frame = table("counts")
    longer = frame.copy()
    for place, name in enumerate(counters):
        longer.loc[name] = frame.sum() // 100**place
    source = read_text(longer.to_csv())
    assert source.genes == list(frame.index)
    assert all(name in source.notes[0] for name in counters)


def test_facts_about_samples_among_the_genes_become_annotations(read):
    frame, rng = table("logs", samples=[f"S{number}" for number in range(30)]).T, np.random.default_rng(0)
    facts = {"purity": rng.random(30), "reads": rng.integers(10**6, 10**7, 30), "arm": rng.integers(1, 3, 30)}
    source = read(frame.assign(**facts))
    assert source.genes == list(frame.columns)
    assert {name: source.annotations[name]() for name in facts} == {name: list(one) for name, one in facts.items()}


def test_a_gene_named_by_a_word_is_a_gene(read):
    frame = table("logs", samples=[f"S{number}" for number in range(30)]).T
    source = read(frame.rename(columns={"G199": "luciferase"}).assign(silent=1.0))
    assert (source.genes[-2:], source.notes) == (["luciferase", "silent"], [])


def test_a_column_of_codes_and_words_is_an_annotation(read, read_text):
    frame = table("logs", 12).assign(Band=["10q22", "4p16", "1p36", *"000000000"])
    for source in (read_text(frame.to_csv()), read(frame, genes="rows")):
        assert source.samples == NUMBERED
        assert "Band" in source.notes[0]


@pytest.mark.parametrize("words", [["Signal"] * 8, list("wwwwkkkk"), TISSUES], ids=["unit", "group", "title"])
def test_a_second_header(read_text, words):
    frame = table("flat", 6)
    header, body = frame.to_csv().split("\n", 1)
    source = read_text("\n".join([header, ",".join(["Composite Element REF", *words]), body]))
    assert (source.samples, source.genes) == (NUMBERED, list(frame.index))


def test_numbered_samples_with_calls(read_text):
    frame = table("counts", 6, list("12345678"))
    wide = beside(frame, "{s}{m}", call=frame.map(lambda count: "PA"[count % 2]))
    source = read_text(wide.to_csv(header=[title for sample in frame for title in (sample, "call")]))
    np.testing.assert_array_equal(source.matrix.read(slice(None)), frame.T)


@pytest.fixture
def public_data():
    folder = Path(os.environ.get("FABDASK_DATA", "../shared/data"))
    if not folder.exists():
        pytest.skip("the public data sets are absent: set FABDASK_DATA to their folder")
    return folder


PUBLIC_MATRICES = {
    "all_b_cell.csv.gz": (95, 12625),
    "all_t_cell.csv.gz": (33, 12625),
    "brain_neurons.csv.gz": (120, 572),
    "brain_oligodendrocytes.csv.gz": (38, 572),
    "breast_duke.csv.gz": (158, 8659),
    "breast_unc.csv.gz": (124, 15528),
    "colon_counts.csv.gz": (92, 17040),
    "depmap_breast.csv": (61, 276),
    "depmap_crispr.csv": (525, 279),
    "depmap_lung.csv": (206, 276),
    "depmap_rnai.csv": (525, 279),
    "ecoli.csv.gz": (278, 3923),
    "flu.csv.gz": (252, 4147),
    "gtex_muscle_counts.csv.gz": (50, 15000),
    "pbmc_counts.csv.gz": (12261, 1287),
    "tenx": (1107, 507),
    "tenx.h5": (1107, 507),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC_MATRICES)
def test_real_data_raise_no_false_alarm(read, public_data, name):
    source = read(public_data / name)
    assert (source.matrix.shape, source.notes) == (PUBLIC_MATRICES[name], [])


@pytest.mark.slow
def test_real_data_with_annotation_columns_draw_one_note(read, public_data):
    liver = read(public_data / "liver_male.csv.gz")
    assert (liver.matrix.shape, liver.symbols[1], len(liver.notes)) == ((124, 3600), "Mast2", 1)


def test_many_columns_that_are_not_chosen_are_not_kept(read, read_text, tmp_path):
    frame = table("logs", 300).T.assign(age=50, arm="a")
    frame.to_parquet(tmp_path / "wide.parquet")
    options = {"columns": "G1?", "genes": "columns"}
    for source in (
        read(frame, **options),
        read_text(frame.to_csv(), **options),
        read(tmp_path / "wide.parquet", **options),
    ):
        np.testing.assert_array_equal(source.matrix.read(slice(None)), frame.iloc[:, 10:20])
        assert sorted(source.annotations) == ["age", "arm"]


@pytest.mark.parametrize("declared", [2, 3])
def test_a_gct_with_a_counter(read_text, declared):
    rows = "Name\tDescription\ta\tb\nTP53\tna\t1\t2\nMYC\tna\t3\t4\n__no_feature\tna\t50\t60\n"
    source = read_text(f"#1.2\n{declared}\t2\n{rows}")
    assert source.genes == ["TP53", "MYC"]
    assert "__no_feature" in source.notes[0]
