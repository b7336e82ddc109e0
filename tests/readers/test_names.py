import pytest

from fabdask._io.gene_names import match_genes, suggest

ID = "ENSG00000182378"


@pytest.mark.parametrize(
    ("wanted", "available", "expected"),
    [
        (["B", "A", "C", "B"], ["A", "B"], [1, 0, -1, 1]),
        ([], ["A"], []),
        (["TSPAN6 (7105)"], ["A", "TSPAN6"], [1]),
        (["TSPAN6", "TSPAN6"], ["A", "TSPAN6 (7105)"], [1, 1]),
        (["A"], ["A (1)", "A (2)"], [-1]),
        (["A (1)", "A (2)"], ["A"], [-1, -1]),
        (["A (1)"], ["A (2)"], [-1]),
        (["A", "A (1)"], ["A"], [0, -1]),
        (["A"], ["A (1)", "A"], [1]),
        ([ID], [f"{ID}.14"], [0]),
        ([f"{ID}.13"], [ID], [0]),
        ([f"{ID}.13"], [f"{ID}.14_PAR_Y", f"{ID}.14"], [1]),
        ([ID, f"{ID}.13_PAR_Y"], [f"{ID}.14_PAR_Y"], [-1, 0]),
        ([ID], [f"{ID}.13", f"{ID}.14"], [-1]),
        (["AC004556.1", "tp53"], ["AC004556.2", "TP53"], [-1, -1]),
    ],
)
def test_matching(wanted, available, expected):
    found = match_genes(wanted, available)
    assert (found.tolist(), found.dtype.kind) == (expected, "i")


def test_suggestions():
    available = [f"ZNF{number}" for number in range(2000)] + ["TP53 (7157)", "TP63", "BRCA1", "BRCA2"]
    assert suggest("tp53", available) == ["TP53 (7157)"]
    assert suggest("BRAC1", available)[0] == "BRCA1"
    assert suggest("QQQQ", available) == suggest("TP53", []) == []
