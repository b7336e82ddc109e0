"""Looking up one gene or one module: by symbol, from the shell, and in each format of export."""

import json
import re
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import click
import networkx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner
from cohorts import frame, related

import fabdask
from fabdask._cli.main import cli
from fabdask._cli.options import PathOrUrl
from fabdask._result import export

RELEASED = Path(__file__).parents[1] / "formats" / "release-0.2.0"
SYMBOLS = {f"G{gene}": f"Sym{gene}" for gene in range(24)} | {"G0": "Anxa3", "G1": "Fdps", "G13": "Fdps", "G2": "a,b"}
MODULE_OF = {f"G{gene}": module for gene, module in enumerate([0] * 12 + [1] * 8 + [-1] * 4)}


def cohort(seed):
    """Two modules, which correlate with each other too, and four genes in neither."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(60, 2)) + rng.normal(size=(60, 1))
    return frame(np.repeat(np.c_[factors, np.zeros(60)], [12, 8, 4], axis=1) + rng.normal(size=(60, 24)), f"s{seed}_")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lookups")
    result = fabdask.correlation_test(cohort(0), gene_labels=SYMBOLS, tile_size=10, store=folder / "r.zarr")
    found = fabdask.modules(result, cohort(0), min_size=5, min_membership=0.5)
    assert found.labels.to_dict() == MODULE_OF
    found.save(folder / "modules")
    table = fabdask.discoveries(result)
    table = table.assign(module_a=table["gene_a"].map(MODULE_OF), module_b=table["gene_b"].map(MODULE_OF))
    return SimpleNamespace(result=result, store=folder / "r.zarr", modules=folder / "modules", table=table)


def invoke(*words):
    return CliRunner().invoke(cli, [*map(str, words)], catch_exceptions=False)


def rows_with(table, *genes):
    return table[table["gene_a"].isin(genes) | table["gene_b"].isin(genes)]


def pairs_of(table):
    return [frozenset(pair) for pair in zip(table["gene_a"], table["gene_b"], strict=True)]


@pytest.mark.parametrize(
    ("asked", "meant"),
    [
        ("ANXA3", ["G0"]),
        ("g0", ["G0"]),
        ("fdps", ["G1", "G13"]),
        ("Anxa3, sym5", ["G0", "G5"]),
        ("a,b", ["G2"]),
    ],
)
def test_genes_are_found_by_symbol_in_any_case(study, asked, meant):
    assert pairs_of(fabdask.discoveries(study.result, genes=asked)) == pairs_of(rows_with(study.table, *meant))


def test_names_that_differ_only_in_case_stay_apart():
    result = fabdask.correlation_test(related(n_genes=4)[0].set_axis(["dl", "Dl", "w", "y"], axis=1))
    assert sorted(fabdask.partners(result, "dl", 1).index) == ["Dl", "w", "y"]
    with pytest.raises(fabdask.InputError, match="Did you mean dl or Dl"):
        fabdask.partners(result, "DL")


def test_an_unknown_gene_gets_suggestions_and_the_filters_that_may_explain_it(study):
    with pytest.raises(fabdask.InputError, match=r"no gene anxa33\. Did you mean Anxa3"):
        fabdask.partners(study.result, "anxa33")
    filtered = fabdask.correlation_test(related(n_genes=40)[0], top_variable=5)
    left_out = [f"G{gene}" for gene in range(40) if f"G{gene}" not in filtered["gene_a"]]
    with pytest.raises(fabdask.InputError, match=f"no pairs of {left_out[0]}: .* not among the 5 most variable"):
        fabdask.partners(filtered, left_out[0])
    with pytest.raises(fabdask.InputError, match=r"may be one of the 35 genes .* not among the 5 most variable"):
        fabdask.partners(filtered, left_out[-1])


def test_a_degree_is_found_by_symbol(study):
    degrees = fabdask.degree(study.result)
    assert degrees["anxa3"] == degrees["G0"] == len(rows_with(study.table, "G0"))
    with pytest.raises(KeyError, match="Did you mean Anxa3"):
        degrees["Anxa33"]


@pytest.mark.parametrize(
    "derive",
    [
        lambda degrees: degrees.sort_values(),
        lambda degrees: degrees.head(14),
        lambda degrees: degrees.copy(),
        lambda degrees: degrees.nlargest(20),
        lambda degrees: degrees[degrees > 0],
        lambda degrees: (degrees * 1).astype(float),
        lambda degrees: degrees.to_frame().sort_values("degree")["degree"],
    ],
)
def test_a_symbol_is_still_found_in_what_is_derived_from_degrees(study, derive):
    degrees, expected = derive(fabdask.degree(study.result)), len(rows_with(study.table, "G0"))
    assert degrees["anxa3"] == degrees.loc["Anxa3"] == degrees.at["Anxa3"] == degrees.get("Anxa3") == expected
    assert degrees[["Fdps", "G0"]].index.tolist() == ["G1", "G13", "G0"]


def test_a_symbol_whose_probes_were_cut_away(study):
    first = fabdask.degree(study.result).head(3)
    assert first["Fdps"] == first["G1"]
    with pytest.raises(KeyError, match="Sym5"):
        first["Sym5"]


def test_adjacency_takes_an_order_of_symbols(study):
    matrix = fabdask.adjacency(study.result, order=["sym5", "Fdps", "Anxa3", "other"]).toarray()
    expected = np.zeros((4, 4))
    expected[0, 2] = expected[2, 0] = cohort(0)[["G0", "G5"]].corr().iloc[0, 1]
    np.testing.assert_allclose(matrix, expected)


def test_the_partners_command(study):
    lines = invoke("partners", study.store, "anxa3", "--modules", study.modules, "--top", 15).stdout.splitlines()
    expected = fabdask.partners(study.result, "G0")
    assert [line.split()[1] for line in lines[:3]] == ["Anxa3", "M0", str(len(expected))]
    assert lines[4].split() == ["symbol", "partner", "module", "r", "r_low", "r_high", "n", "q"]
    for line, row in zip(lines[5:], expected.head(15).itertuples(), strict=True):
        symbol, name, module, r, *_, q = line.split()
        assert (symbol, name, module) == (SYMBOLS[row.Index], row.Index, f"M{MODULE_OF[row.Index]}")
        assert float(r) == pytest.approx(np.corrcoef(cohort(0)["G0"], cohort(0)[name])[0, 1], abs=5e-4)
        assert row.q_fab <= float(q) <= 1.1 * row.q_fab


def test_the_partners_of_a_symbol_with_two_probes_or_with_none(study):
    assert re.findall(r"Gene +Fdps \((\w+)\)", invoke("partners", study.store, "FDPS").stdout) == ["G1", "G13"]
    assert re.findall(r"Gene +(\w+)", invoke("partners", study.store, "sym5", "G0").stdout) == ["Sym5", "Anxa3"]
    assert "--fdr 1 shows" in invoke("partners", study.store, "Sym23", "--fdr", 1e-9).stdout


@pytest.mark.parametrize(
    ("store", "gene", "header", "legend"),
    [
        ("comparison", "G0", "partner change r_a r_b difference q", "from group a to group b"),
        ("two-tables", "sex", "partner r r_low r_high n q", "sex: 0 for f, 1 for m"),
    ],
)
def test_the_partners_in_other_kinds_of_result(store, gene, header, legend):
    facts, table = invoke("partners", RELEASED / f"{store}.zarr", gene, "--fdr", 1, "--top", 4).stdout.split("\n\n")
    assert legend in facts
    assert table.splitlines()[0].split() == header.split()
    expected = fabdask.partners(RELEASED / f"{store}.zarr", gene, 1, top=4)
    assert [line.split()[0] for line in table.splitlines()[1:]] == expected.index.tolist()


def test_a_result_without_modules_of_its_own_borrows_them_with_a_warning(tmp_path):
    for store in "comparison", "two-tables":
        with pytest.warns(fabdask.FabdaskWarning, match="of another run.*matched to them by name"):
            fabdask.export(RELEASED / f"{store}.zarr", tmp_path / f"{store}.csv", 1, modules=RELEASED / "modules")
        table, saved = pd.read_csv(tmp_path / f"{store}.csv"), pd.read_csv(RELEASED / "modules/genes.csv", index_col=0)
        assert table["module_b"].tolist() == saved["module"][table["gene_b"]].tolist()


@pytest.mark.parametrize("name", ["e.csv", "e.parquet", "e.xlsx"])
def test_edge_tables_carry_modules(study, name, tmp_path):
    fabdask.export(study.result, tmp_path / name, modules=study.modules)
    read = {"e.csv": partial(pd.read_csv, engine="pyarrow"), "e.parquet": pd.read_parquet, "e.xlsx": pd.read_excel}[
        name
    ]
    pd.testing.assert_frame_equal(read(tmp_path / name), study.table, check_dtype=False, rtol=1e-12, atol=0)


@pytest.mark.parametrize("module", [1, "1", "M1", np.int64(1)], ids=repr)
def test_the_network_within_one_module(study, module, tmp_path):
    inside = study.table[(study.table["module_a"] == 1) & (study.table["module_b"] == 1)]
    assert 0 < len(inside) < len(rows_with(study.table, *(f"G{gene}" for gene in range(12, 20))))
    assert fabdask.export(study.store, tmp_path / "n.graphml", modules=study.modules, module=module) == len(inside)
    graph = networkx.read_graphml(tmp_path / "n.graphml")
    assert {frozenset(graph.nodes[end]["name"] for end in edge) for edge in graph.edges} == set(pairs_of(inside))
    fabdask.export(study.store, tmp_path / "top.csv", top=3, modules=study.modules, module=module)
    assert pairs_of(pd.read_csv(tmp_path / "top.csv")) == pairs_of(inside.head(3))


def test_a_module_that_cannot_be_chosen(study, tmp_path):
    for keywords, message in (
        ({"module": 0}, "Give those too"),
        ({"module": 2, "modules": study.modules}, "M0"),
        ({"module": -1, "modules": study.modules}, "M0"),
        ({"module": "blue", "modules": study.modules}, "M0"),
        ({"modules": tmp_path / "absent"}, "does not exist"),
        ({"modules": study.store}, "holds no modules"),
    ):
        with pytest.raises(fabdask.InputError, match=message):
            fabdask.export(study.result, tmp_path / "e.csv", **keywords)
    assert not list(tmp_path.iterdir())


def test_modules_that_the_release_saved(tmp_path):
    words = "--modules", RELEASED / "modules", "--module", "M1", "-o", tmp_path / "e.csv", "--quiet"
    ended = invoke("export", RELEASED / "plain.zarr", *words)
    saved, table = pd.read_csv(RELEASED / "modules" / "genes.csv"), pd.read_csv(tmp_path / "e.csv")
    assert {*table["gene_a"], *table["gene_b"]} == set(saved["gene"][saved["module"] == 1])
    assert re.search(r"Genes +8\n", ended.stdout)
    assert not ended.stderr


def test_genes_on_the_command_line(study, tmp_path):
    (tmp_path / "pathway.txt").write_text("ANXA3\nTP53\nSym5\n")
    expected = pairs_of(rows_with(study.table, "G0", "G5"))
    for flags in (["--gene", "Anxa3,Sym5"], ["--gene-list", tmp_path / "pathway.txt"]):
        ended = invoke("export", study.store, "-o", tmp_path / "e.csv", "--overwrite", *flags)
        assert pairs_of(pd.read_csv(tmp_path / "e.csv")) == expected
    assert "lacks 1 of the 3 genes of --gene-list: TP53" in ended.stderr


def test_excel_keeps_names_as_text(tmp_path):
    names = ["=1+1", "MARCH1", "007", "#N/A", "1e5", "a\x01b"]
    result = fabdask.correlation_test(related(n_genes=6)[0]).assign_coords(gene_a=names, gene_b=names)
    fabdask.export(result, tmp_path / "e.xlsx", 1)
    rows = list(openpyxl.load_workbook(tmp_path / "e.xlsx").active.iter_rows(min_row=2))
    assert {cell.value for row in rows for cell in row[:2]} == {*names[:5], "a\ufffdb"}
    assert {(cell.data_type, cell.number_format) for row in rows for cell in row[:2]} == {("s", "@")}
    assert {cell.data_type for row in rows for cell in row[2:]} == {"n"}


@pytest.mark.parametrize("min_r", [0, 0.1])
def test_more_rows_than_excel_holds_are_refused(study, min_r, tmp_path, monkeypatch):
    monkeypatch.setattr(export, "EXCEL_ROWS", 10)
    with pytest.raises(fabdask.InputError, match=f"There are {len(study.table)} pairs.* at most 10.*top=10000"):
        fabdask.export(study.result, tmp_path / "e.xlsx", min_r=min_r)
    assert not list(tmp_path.iterdir())
    assert fabdask.export(study.result, tmp_path / "e.xlsx", min_r=min_r, top=10) == 10


@pytest.mark.parametrize("name", ["e.csv", "e.csv.gz", "e.graphml"])
def test_a_large_export_is_announced_with_its_size(result, name, tmp_path, monkeypatch):
    monkeypatch.setattr(export, "LARGE_EXPORT", 1000)
    monkeypatch.setattr(export, "_SAMPLE_EDGES", 400)
    with pytest.warns(fabdask.FabdaskWarning, match="will hold 1,653 pairs.*min_r=0.7") as caught:
        fabdask.export(result, tmp_path / name, 1)
    size = float(re.search(r"about ([\d.]+) kB", str(caught[0].message))[1])
    assert 1000 * size == pytest.approx((tmp_path / name).stat().st_size, rel=0.25)
    assert [warning.filename for warning in caught] == [__file__]


def test_help_gives_each_commands_whole_first_sentence():
    shown = " ".join(invoke("--help").stdout.split())
    for name in cli.list_commands(None):
        assert " ".join(cli.get_command(None, name).help.split()).split(". ")[0] in shown


SINGLE = [
    (name, each)
    for name in cli.list_commands(None)
    for each in cli.get_command(None, name).params
    if isinstance(each, click.Option) and not each.multiple and (each.secondary_opts or not each.is_flag)
]


def test_no_flag_silently_replaces_its_earlier_value(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(SINGLE) > 50
    for name, each in SINGLE:
        flag = max(each.opts, key=len)
        earlier, later = (flag, each.secondary_opts[0]) if each.is_flag else (f"{flag} 1", f"{flag} 2")
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(cli.get_command(None, name), "callback", None)
            ended = invoke(name, "input", *earlier.split(), *later.split())
        if isinstance(each.type, PathOrUrl | click.Path):
            assert ended.exit_code == 2
            assert f"{flag} is given twice" in ended.stderr
        else:
            assert f"{later} replaces {earlier}." in ended.stderr


def test_the_last_value_is_used_and_the_same_value_needs_no_warning(study):
    assert json.loads(invoke("info", study.store, "--fdr", "0.2", "--fdr", "0.1", "--json").stdout)["fdr"] == 0.1
    assert not invoke("info", study.store, "--fdr", "0.1", "--json", "--fdr", "0.1", "--json").stderr


def test_run_points_from_traits_to_against():
    ended = invoke("run", "data.csv", "--traits", "clinical.csv", "-o", "r.zarr")
    assert ended.exit_code == 2
    assert "use --against" in ended.stderr
