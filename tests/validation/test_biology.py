"""Scores against known biology, and `validate biology` on a user's matrix."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from fabdask._cli.simulate import validate
from fabdask._errors import InputError
from fabdask._validation import biology
from fabdask._validation.biology_scores import known_pairs, score_modules, score_pairs


def test_known_pairs_keep_only_the_mentioned_genes_and_ignore_huge_sets():
    genes = [f"g{number}" for number in range(400)]
    known = known_pairs(genes, [("g5", "g2"), ("g2", "g9", "absent"), genes])
    assert list(known.index) == ["g2", "g5", "g9"]
    assert known.to_numpy().tolist() == [[False, True, True], [True, False, False], [True, False, False]]


def test_pair_scores_match_a_count_by_hand():
    known = known_pairs(list("abcd"), ["ab", "cd"]).to_numpy()
    p = np.full((4, 4), np.nan)
    p[np.triu_indices(4, 1)] = [0.001, 0.002, 0.003, 0.5, 0.9, 0.5]  # ab, ac, ad, bc, bd, cd
    score = score_pairs(p, p <= 0.002, known)
    assert (score.genes, score.chance) == (4, pytest.approx(2 / 6))
    assert score.times_chance == pytest.approx((1 / 2) / (2 / 6))
    assert score.precision == pytest.approx(1.5 / 4)  # bc and cd tie for the fourth place.
    assert np.isnan(score_pairs(p, p < 0, known).times_chance)


@pytest.mark.parametrize("seed", range(5))
def test_module_scores_match_jaccard_indices_of_python_sets(seed):
    rng = np.random.default_rng(seed)
    labels = pd.Series(rng.integers(-1, 12, 80) * 3, [f"g{number}" for number in range(80)]).clip(lower=-1)
    sets = {f"set{size}": set(rng.choice(labels.index, size, replace=False)) for size in (3, 5, 6, 9, 14)}
    sets["a module"] = {*labels.index[labels == labels[labels >= 0].mode()[0]], "absent"}
    sets["repeat"] = sets["set9"]
    scored = [one for one in {frozenset(one - {"absent"}) for one in sets.values()} if len(one) >= 5]
    modules = [set(labels.index[labels == label]) & set().union(*scored) for label in set(labels) - {-1}]
    jaccard = np.array([[len(a & b) / len(a | b) for b in modules if len(b) >= 3] for a in scored])
    score = score_modules(labels, sets)
    assert (score.sets, score.matched) == (5, (jaccard.max(axis=1) >= 1 / 3).sum())
    assert score.f == pytest.approx(2 / (1 / jaccard.max(axis=1).mean() + 1 / jaccard.max(axis=0).mean()))


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Probes with ten pathways of eight genes under a strong factor, their symbols, and the pathways."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(400, 80)) + 2 * rng.normal(size=(400, 1)) * rng.normal(size=80)
    values[:80] += 1.5 * np.repeat(rng.normal(size=(10, 80)), 8, axis=0)
    probes, symbols = [f"{1000 + number}_at" for number in range(400)], [f"GENE{number}" for number in range(400)]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(biology, "has_wgcna", lambda: False)
    pd.DataFrame(values + 10, pd.Index(probes, name="probe")).add_prefix("sample").to_csv("matrix.csv")
    pd.DataFrame({"probe": probes, "symbol": symbols}).to_csv("symbols.csv", index=False)
    pd.DataFrame({"gene_a": symbols[:80:2], "gene_b": symbols[1:80:2]}).to_csv("pairs.csv", index=False)
    lines = ["\t".join([f"pathway{start}", "na", *symbols[start : start + 8]]) for start in range(0, 80, 8)]
    (tmp_path / "sets.gmt").write_text("\n".join(lines))


def output_of(words):
    done = CliRunner().invoke(validate, words.split(), catch_exceptions=False)
    return done, [
        [cell.strip() for cell in line.split("|")[1:-1]] for line in done.stdout.splitlines() if "matrix" in line
    ]


@pytest.mark.slow
def test_on_a_users_matrix_the_adjustment_finds_the_pathways_under_a_hidden_factor(files):
    done, (plain, adjusted, modules) = output_of(
        "biology --matrix matrix.csv --genes rows --gene-labels symbols.csv --known-sets sets.gmt"
    )
    assert (plain[1:4], adjusted[1]) == (["plain", "80", f"{7 / 79:.4f}"], "adjust_hidden")
    assert float(adjusted[-1]) > 0.95 > float(plain[-1])
    assert float(adjusted[-3]) > 10 > 2 > float(plain[-3])
    assert (modules[1], modules[4].split(";")[0]) == ("10", "10")
    assert "WGCNA is left out" in done.stderr


@pytest.mark.slow
def test_known_pairs_alone_give_no_table_of_modules(files):
    _, rows = output_of("biology --matrix matrix.csv --genes rows --gene-labels symbols.csv --known-pairs pairs.csv")
    assert [row[1:4] for row in rows] == [[test, "80", f"{1 / 79:.4f}"] for test in ("plain", "adjust_hidden")]


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("nulls --matrix matrix.csv", "is for the study biology"),
        ("biology --known-sets sets.gmt", "matrix of your own"),
        ("biology --matrix matrix.csv", "nothing to score"),
        ("biology --matrix matrix.csv --genes rows --known-sets sets.gmt", "gene.labels"),
    ],
)
def test_an_incomplete_request_names_what_it_lacks(files, words, complaint):
    with pytest.raises(InputError, match=complaint):
        output_of(words)


@pytest.mark.slow
def test_wgcna_is_given_the_genes_in_order():
    if not biology.has_wgcna():
        pytest.skip("R with the package WGCNA is not installed.")
    rng = np.random.default_rng(0)
    values = 2 * np.repeat(rng.normal(size=(50, 2)), [40, 25], axis=1) + rng.normal(size=(50, 65))
    assert biology.wgcna_labels(values, ("signed", "12", "5")).tolist() == [0] * 40 + [1] * 25
