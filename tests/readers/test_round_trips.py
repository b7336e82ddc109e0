"""A random table, in a random dialect, layout and format, reads back equal or is refused with its cause."""

from collections import Counter

import pytest
from readers.fuzz import FUZZED, check


def outcomes(tmp_path, kind, damage, n_cases):
    counts = Counter()
    for seed in range(n_cases):
        (folder := tmp_path / str(seed)).mkdir()
        try:
            counts[check(seed, kind, folder, damage)] += 1
        except Exception as error:
            error.add_note(f"Repeat it with: python tests/readers/fuzz.py --formats {kind} --first {seed} --cases 1")
            raise
    return counts


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "n_cases"),
    [
        ("text", 100),
        ("matrix_market", 30),
        ("geo", 15),
        ("soft", 15),
        ("gct", 15),
        ("xlsx", 15),
        ("parquet", 15),
        ("h5ad", 6),
        ("zarr", 6),
    ],
)
def test_a_whole_file_reads_back_equal(tmp_path, kind, n_cases):
    # Some random tables are truly ambiguous, but refusing is no way to pass.
    assert outcomes(tmp_path, kind, "whole", n_cases)["equal"] >= 0.9 * n_cases


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["cut", "mutated"])
@pytest.mark.parametrize("kind", FUZZED)
def test_a_damaged_file_is_refused_or_keeps_its_other_values(tmp_path, kind, damage):
    # These formats declare their size or mark their end, so a cut file need never read as a smaller one.
    expected = {"refused"} if damage == "cut" and kind in ("geo", "soft", "gct") else {"refused", "changed"}
    assert expected <= set(outcomes(tmp_path, kind, damage, 25))
