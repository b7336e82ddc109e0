"""What the report says of how a run was made, and of how far it was checked."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cohorts import frame, noted
from pages import words

import fabdask
from fabdask._report.methods_paragraph import paragraph, references
from fabdask._result.dataset import outcome_of

pytestmark = pytest.mark.usefixtures("without_pictures")

RNG = np.random.default_rng(0)
NOISE = frame(RNG.normal(size=(40, 210)))
FACTOR = NOISE + np.outer(RNG.normal(size=40), RNG.normal(0, 2, 210))
TWICE = frame(np.repeat(NOISE.to_numpy()[:20], 2, axis=0) + 0.1 * RNG.normal(size=(40, 210)))
COUNTS = frame(RNG.poisson(200, (40, 210)))
SAMPLES = pd.DataFrame({"donor": [f"d{i // 2}" for i in range(40)], "sex": ["F", "M"] * 20}, NOISE.index)
FORMATS = Path(__file__).parents[1] / "formats"


@pytest.mark.parametrize(
    ("data", "options", "said", "cited"),
    [
        (FACTOR, {"adjust_hidden": True}, "effective sample size (Efron, 2009) of {n_effective}.", "Efron Wainberg"),
        (NOISE, {"least_r": 0.3}, "absolute correlation is at most 0.3.", "Zhao"),
        (NOISE, {"correlation": "biweight"}, "for biweight correlation", "Langfelder"),
        (COUNTS, {"transform": "logcpm"}, "median-of-ratios size factors", "Anders"),
        (COUNTS.iloc[:, :20], {"transform": "logcpm"}, "the samples' total counts", ""),
        (TWICE, {}, "the 40 samples were counted as 20 independent ones", ""),
        (
            NOISE,
            {"subject": "donor", "annotations": SAMPLES},
            "the mean of the original samples or cells with the same donor",
            "",
        ),
        (NOISE, {"against": SAMPLES[["sex"]]}, "Welch's test", "Welch"),
    ],
)
def test_the_methods_say_what_was_done_and_cite_only_that(data, options, said, cited):
    run = outcome_of(noted(data, **options)[0]).result.attributes
    text = paragraph(run, 0.05, [])
    assert said.format(**run) in text
    authors = {reference.split(",")[0] for reference in references(text)}
    assert authors - {"Benjamini", "Ding", "Hoff", "Pitman"} == set(cited.split())


def test_the_methods_of_a_comparison_describe_each_group():
    with pytest.warns(fabdask.FabdaskWarning, match="replicates"):
        run = fabdask.compare(frame(RNG.normal(size=(30, 210)), "e"), TWICE).attrs
    text = paragraph(run, 0.05, [])
    assert "Samples in the second group that were much closer" in text
    assert "first group" not in text


def test_trust_lists_each_check_and_claims_no_more(write):
    result = noted(NOISE)[0]
    page, checks = write(result), json.loads(result.attrs["checks"])
    assert page["trust"].startswith(f"The run made {len(checks)} checks of the data, and found no reason to doubt")
    assert [words(item).split(": ", 1)[1] for item in page.find("checks")] == [check["finding"] for check in checks]
    assert "The rate of false positives was not measured" in page["trust"]
    assert page.find("broad-factors") is None


def test_trust_repeats_every_warning(write):
    batch = NOISE + np.outer(np.arange(40) % 2, RNG.normal(0, 2, 210))
    with pytest.warns(fabdask.FabdaskWarning) as warned:
        result = fabdask.correlation_test(batch.assign(flat=1.0))
    page = write(result)
    assert page["trust"].startswith("Do not rely on these p-values yet")
    assert len(warned) >= 2
    assert [each for each in warned if str(each.message) not in page["trust"]] == []
    assert words(page.find("checks")[0]) == "Batch, not passed: see the warning above."
    assert "adjust_hidden=True" in page["broad-factors"]


def test_a_result_of_an_earlier_release_is_not_called_checked(write):
    page = write(FORMATS / "release-0.2.0/plain.zarr", modules=False)
    assert page["trust"].startswith("This result does not record which checks were made.")
    assert page.find("checks") is None
