"""The `validate` command."""

import pytest

from fabdask._validation.studies import STUDIES
from fabdask._validation.trials import Bench


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["auto", "resamples", "nominal", "nulls", "conditions", "cohorts", "parts", "knowledge", "fdr"]
)
def test_a_study_gives_a_table_with_a_size_beside_every_power(name):
    table = STUDIES[name].run(Bench(effort=0, fewest=2))
    assert len(str(table).splitlines()) == len(table.rows) + 4
    assert "nan" not in str(table)
    assert all("FAB size" in row for row in table.rows if "FAB power" in row)


def test_a_study_is_chosen_by_name_and_printed_beside_the_papers_figures(command):
    done = command("validate", "external", "--quick", "--quiet")
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("\n| ") == 11
    assert "+23.8%" in done.stdout


def test_absent_data_is_named(command, tmp_path):
    assert "--data" in command("validate", "depmap").stderr
    refused = command("validate", "--data", tmp_path)
    assert (refused.returncode, refused.stdout) == (2, "")
    assert "depmap_rnai.csv" in refused.stderr
