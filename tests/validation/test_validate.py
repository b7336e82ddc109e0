"""The `validate` command, and a check of what each simulated study is there to show."""

import pytest

from fabdask._validation.studies import STUDIES
from fabdask._validation.study_designs import run_designs
from fabdask._validation.trials import Bench, Estimate, Findings, Table


def run(name):
    """The rows of a study, on two data sets each."""
    (table,) = STUDIES[name].run(Bench(effort=0, fewest=2))
    assert "nan" not in str(table)
    return table.rows


def mean(rows, column, **chosen):
    """The mean of a column over the rows with these cells. Pooling rows makes up for their few data sets."""
    cells = [row[column] for row in rows if chosen.items() <= row.items()]
    assert cells
    return sum(getattr(cell, "value", cell) for cell in cells) / len(cells)


@pytest.mark.slow
def test_normal_data_mostly_get_the_exact_null():
    assert mean(run("auto"), "exact null") >= 0.75


@pytest.mark.slow
def test_few_resamples_make_the_bootstrap_reject_more_often():
    rows = run("resamples")
    few, many = (mean(rows, "p <= 0.5", resamples=count) for count in (20, 2000))
    assert few > many + 0.01
    assert many == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
def test_the_papers_settings_have_a_higher_fdr_than_the_default_which_holds_its_level():
    rows = run("nominal")
    default = mean(rows, "at 0.2", settings="default", test="FAB")
    assert 0.04 < default < 0.2
    assert mean(rows, "at 0.2", settings="the paper's") > default


@pytest.mark.slow
def test_large_bootstrap_groups_inflate_the_size_and_the_default_does_not():
    rows = run("nulls")
    assert mean(rows, "difference", null="paper, 50 x 70", method="bootstrap, groups of 120") > 0.025
    assert mean(rows, "difference", null="paper, 50 x 70", method="pooled") == pytest.approx(0, abs=0.02)


@pytest.mark.slow
def test_a_batch_ruins_the_size_unless_it_is_adjusted_for():
    rows = run("conditions")
    assert mean(rows, "FAB size", data="batches, not adjusted") > 0.3
    assert mean(rows, "FAB size", data="batches, adjusted") == pytest.approx(0.05, abs=0.025)
    assert mean(rows, "gain", method="pooled") > 0.15


@pytest.mark.slow
def test_an_opposite_cohort_costs_power_only_if_it_is_trusted_outright():
    rows = run("cohorts")
    opposite = {"external cohort": "opposite"}
    assert mean(rows, "gain", method="external", **opposite) < -0.3
    assert mean(rows, "gain", method="pooled", **opposite) > 0.05
    assert mean(rows, "FAB size", method="pooled") == pytest.approx(0.05, abs=0.015)


@pytest.mark.slow
def test_a_cohort_adds_more_discoveries_the_more_genes_it_has():
    rows = run("parts")
    parts = ("30% of the genes", "70% of the genes", "whole")
    few, most, whole = (mean(rows, "FAB true", signs="mixed", **{"external cohort": part}) for part in parts)
    assert few < most < whole
    assert mean(rows, "FAB FDR") < 0.05


@pytest.mark.slow
def test_informative_knowledge_gains_power_and_wrong_knowledge_keeps_it():
    rows = run("knowledge")
    assert mean(rows, "gain", knowledge="informative matrix") > 0.1
    assert mean(rows, "gain", knowledge="wrong matrix") == pytest.approx(0, abs=0.05)
    assert mean(rows, "FAB size") == pytest.approx(0.05, abs=0.01)


@pytest.mark.slow
def test_the_fdr_procedures_are_ordered_by_their_discoveries():
    (row,) = (row for row in run("fdr") if row["data"] == "paper")
    rates, found = zip(*(row[f"FAB {name}"].split("; ") for name in ("by", "bh", "storey")), strict=True)
    assert int(found[0]) < int(found[1]) < int(found[2])
    assert all(float(rate.split()[0]) < 0.07 for rate in rates)


def test_a_table_prints_as_markdown_with_empty_cells_where_a_row_lacks_a_column():
    table = Table("Title", [{"n": 1200, "size": Estimate(0.05, 0.001)}, {"n": 3}])
    assert str(table).splitlines() == [
        "Title",
        "",
        "| n     | size            |",
        "| ----- | --------------- |",
        "| 1,200 | 0.0500 (0.0010) |",
        "| 3     |                 |",
    ]


def test_a_design_counts_null_runs_and_planted_runs_apart(tmp_path):
    nulls = iter([0, 3, 0, 1, 0, 0, 0, 0, 0, 0])

    def experiment(folder, name, rng, planted):
        return Findings(1, 3, 6) if planted else Findings(next(nulls))

    (tmp_path / "depmap_lung.csv").touch()
    (row,) = run_designs(Bench(fewest=2, data=tmp_path), [("a design", "lung", experiment)], 10)
    assert (row["null runs"], row["with a finding"], row["most findings"]) == (10, 2, 3)
    assert (row["false share"].value, row["power"].value) == (0.25, 0.5)


@pytest.mark.slow
def test_a_study_is_chosen_by_name_and_printed_beside_the_papers_figures(command):
    done = command("validate", "external", "--quick", "--quiet")
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("\n| ") == 11
    assert "+23.8%" in done.stdout


@pytest.mark.slow
def test_absent_data_is_named(command, tmp_path):
    assert "--data" in command("validate", "depmap").stderr
    refused = command("validate", "--data", tmp_path)
    assert (refused.returncode, refused.stdout) == (2, "")
    assert "depmap_rnai.csv" in refused.stderr
    assert "none of the public data" in command("validate", "designs", "--data", tmp_path).stderr
