import numpy as np
import pytest

from fabdask._errors import InputError
from fabdask._io.gene_names import find_genes, match_across, match_genes, suggest
from fabdask._io.labels import number_repeats
from fabdask._store.older_formats import following, rules_of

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


@pytest.mark.parametrize(
    ("name", "genes", "expected"),
    [
        ("TP53", ["TP53#2", "MYC", "TP53", "TP53#3"], [2, 0, 3]),
        ("TP53#2", ["TP53", "TP53#2"], [1]),
        ("TP53", ["TP53", "TP53.1", "TP53.2", "TP53BP1"], [0, 1, 2]),
        ("TP53", ["TP53", "TP53-1"], [0, 1]),
        ("NKX2", ["NKX2-1", "NKX2-2"], None),
        ("DDR1", ["DDR1 /// MIR4640", "DDR1", "X///DDR1", "DDR10"], [1, 0, 2]),
        ("DDR1 /// MIR4640", ["MIR4640", "DDR1"], [0, 1]),
        ("TP53", ["TP53|7157", f"{ID}.3_TP53", f"TP53_{ID}", f"{ID}|TP53", "7157|TP53", "TP53_1"], [0, 1, 2, 3, 4]),
        ("7157", ["TP53 (7157)", "TP53|7157", "X_7157"], [0, 1]),
        (ID, [f"{ID}.3_TP53", f"{ID}.3_PAR_Y", f"{ID}_PAR_Y", f"{ID}.4"], [3, 0]),
        ("NM_000546", ["NM_000546.6"], [0]),
        ("A (1)", ["A (2)", "A|1"], [1]),
        ("MYC", ["Myc", "Myc#2"], [0, 1]),
        ("DL", ["dl", "Dl"], None),
        ("unnamed", ["unnamed#1"], None),
    ],
)
def test_every_gene_that_bears_a_name_is_found(name, genes, expected):
    assert find_genes([name], genes).positions.get(name) == expected


def test_genes_are_found_by_their_symbols():
    found = find_genes(["TP53", "2_at"], ["1_at", "2_at", "3_at"], ["TP53 /// X", None, "TP53"])
    assert found.positions == {"TP53": [0, 2], "2_at": [1]}


def test_case_is_ignored_between_species_and_not_within_one():
    fly = ["dl", "ac", "sc", "N"]
    assert find_genes(["Dl", "ac", "sc"], fly).positions == {"ac": [1], "sc": [2]}
    assert find_genes(["Dl", "ac", "sc"], fly, any_case=True).positions["Dl"] == [0]
    assert find_genes(["C3", "MYC", "FOS"], ["Fos", "C3", "Myc"]).positions == {"C3": [1], "MYC": [2], "FOS": [0]}


def test_the_report_counts_each_rule_and_stops_if_almost_nothing_matches():
    genes, facts, warnings = ["C3", *(f"Zfp{number}" for number in range(30))], [], []
    find_genes(["C3", "Zfp1 (5)", "X"], genes).report("a.gmt", "b.csv", facts.append, warnings.append)
    find_genes(["C3", "ZFP1", "ZFP2"], genes).report("a.gmt", "b.csv", facts.append, warnings.append)
    assert facts == [
        "2 of the 3 gene names of a.gmt match genes of b.csv: 1 by equal names; 1 by a symbol or an id that is joined "
        "to the other."
    ]
    (warning,) = warnings
    assert "2 without regard to letter case" in warning
    with pytest.raises(InputError, match=r"Only 1 of the 31 genes of a\.gmt"):
        find_genes(["C3", *map(str, range(30))], genes).report("a.gmt", "b.csv", print, print)


def test_repeated_and_blank_names_are_never_paired():
    ours = ["A", "A#2", "B", "unnamed#4", "C", "clone#7", "D"]
    assert match_across(ours, [*ours, "C#2"]).tolist() == [-1, -1, 2, -1, -1, 5, 6]
    assert match_across(ours, ours).tolist() == [-1, -1, 2, -1, 4, 5, 6]
    assert match_genes(ours, ours).tolist() == list(range(7))
    with following(rules_of({"format_version": 2})):
        assert match_across(ours, [*ours, "C#2"]).tolist() == [0, 1, 2, -1, 4, 5, 6]
        assert find_genes(["A", "b"], ours).positions == {"A": [0]}


@pytest.mark.parametrize("seed", range(20))
def test_pairs_are_right_in_any_spelling_and_order(seed):
    rng = np.random.default_rng(seed)
    forms = ["{s}", "{s} ({n})", "{s}|{n}", "ENSG{n:011}.4_{s}", "{s} /// MIR{n}{side}"]

    def cohort(side):
        genes = rng.integers(0, 60, 40).tolist()
        spell = {gene: str(rng.choice(forms)).format(s=f"ZNF{gene}", n=gene + 100, side=side) for gene in genes}
        return genes, number_repeats([spell[gene] for gene in genes])

    (ours, our_names), (theirs, their_names) = cohort("A"), cohort("B")
    expected = [theirs.index(gene) if ours.count(gene) == theirs.count(gene) == 1 else -1 for gene in ours]
    assert match_across(our_names, their_names).tolist() == expected
    assert match_across(our_names, our_names).tolist() == match_across(our_names, [*our_names, "other"]).tolist()
    found = find_genes([f"ZNF{gene}" for gene in theirs], our_names).positions
    assert {name: sorted(places) for name, places in found.items()} == {
        f"ZNF{gene}": [place for place, own in enumerate(ours) if own == gene] for gene in {*ours} & {*theirs}
    }
