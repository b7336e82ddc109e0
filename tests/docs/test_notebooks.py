"""The notebooks run at a reduced size, and what they show bears out what they say."""

import ast
import re
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient
from planted import planted

FOLDER = Path(__file__).parents[2] / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(name, expression, data=tmp_path / "absent", start=""):
        """The notebook's printed text, its number of plots, and the value of `expression` at its end.

        After the imports, it is run from the cell that holds `start`.
        """
        monkeypatch.setenv("FABDASK_QUICK", "1")
        monkeypatch.setenv("FABDASK_DATA", str(data))
        monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
        monkeypatch.delenv("MPLBACKEND", raising=False)
        notebook = nbformat.read(FOLDER / f"{name}.ipynb", 4)
        del notebook.cells[2 : next(place for place, cell in enumerate(notebook.cells) if start in cell.source)]
        notebook.cells.append(nbformat.v4.new_code_cell(f"print(repr({expression}))"))
        NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
        outputs = [output for cell in notebook.cells[:-1] for output in cell.get("outputs", [])]
        printed = "".join(output.get("text", "") for output in outputs)
        assert "Warning:" not in printed
        value = ast.literal_eval("".join(output.text for output in notebook.cells[-1].outputs))
        return printed, sum("image/png" in output.get("data", {}) for output in outputs), value

    return run


@pytest.mark.slow
def test_first_analysis(run, tmp_path):
    printed, plots, (power, count) = run("1-first-analysis", "(repeats.power.mean().to_dict(), len(found['fab']))")
    assert plots == 2
    assert f"and FAB {count:,}." in printed
    assert power["same", "fab"] > power["same", "umpu"]
    assert len((tmp_path / "output" / "pairs.csv").read_text().splitlines()) == count + 1
    assert f'id="n-fab">{count:,}<' in (tmp_path / "output" / "first-analysis.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_paper_without_its_data(run):
    printed, plots, power = run("2-the-paper", "tables['opposite'].power.to_dict()")
    assert "The DepMap cases are skipped" in printed
    assert plots == 2
    assert power["external"] < power["external, capped"] < power["UMPU"]


def test_the_paper_with_its_data(run, data_dir):
    expression = "depmap.xs('UMPU', level=1)[['rejected', 'listed']].values.tolist()"
    _, plots, counts = run("2-the-paper", expression, data_dir, start="## The DepMap cases")
    assert counts == [[31, 165], [88, 162]]
    assert plots == 2


@pytest.mark.slow
def test_liver_modules_on_a_stand_in_of_the_published_files(run, tmp_path):
    data, factors = planted(prefix="F2_")
    about = pd.DataFrame({"gene_symbol": ["Anxa3", *data.columns[1:].str.lower()], "CHROMOSOME": 1}, data.columns)
    about.join(data.T).to_csv(tmp_path / "LiverMale3600.csv", index_label="substanceBXH")
    names = ["weight_g", "length_cm", "total_fat", "Total_Chol", "Glucose", "Insulin_ug_l", "Leptin_pg_ml"]
    traits = pd.DataFrame(np.random.default_rng(1).normal(size=(80, 7)), columns=names)
    traits.insert(0, "Mice", data.index)
    traits.assign(weight_g=40 + traits["weight_g"] + 2 * factors[:, 1]).to_csv(tmp_path / "ClinicalTraits.csv")
    _, plots, (module, inside) = run("4-liver-modules", "(int(best.module), len(inside))", tmp_path)
    assert (plots, module) == (3, 1)
    assert inside >= 30


def test_liver_modules_with_their_data(run, data_dir):
    printed, _, hubs = run("4-liver-modules", "found.hubs(20).groupby('module').label.agg(list)[best.module]", data_dir)
    assert "goes with body weight: r = 0.4" in printed
    assert {"Col1a1", "Col4a1", "Fbn1", "Nid1"} <= set(hubs)


@pytest.mark.slow
def test_regulons_with_their_data(run, data_dir):
    expression = (
        "(list(fabdask.partners(specific, 'trpE').index), pd.DataFrame(rows).T.to_dict('records'), recovered.tolist())"
    )
    _, plots, (partners, (plain, specific), (fine, broad)) = run("5-regulons", expression, data_dir)
    assert plots == 2
    assert {"trpA", "trpB", "trpC", "trpD", "trpR", "aroH", "aroL", "mtr"} <= set(partners)
    assert all(specific[measure] > plain[measure] for measure in plain if measure.startswith("share"))
    assert fine > 5 * broad


@pytest.mark.slow
def test_cluster(run, tmp_path):
    expression = "(cluster.scheduler_address, count, rows['fab + bh']['discoveries'], shares.power.values.tolist())"
    printed, plots, (address, exported, found, (umpu, fab)) = run("3-cluster", expression)
    assert "44,850 pairs tested" in printed
    assert "holds another run" in printed
    assert plots == 1
    assert address.startswith("tcp://127.0.0.1:")
    assert exported == found > 0
    assert fab > umpu
    assert {path.name for path in (tmp_path / "output").iterdir()} == {"pairs.parquet", "cluster.html"}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_as_committed(path):
    """Small, with public names only, links that lead somewhere, and outputs that hold nothing private."""
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    assert path.stat().st_size < 1_000_000
    assert "?" in notebook.cells[0].source.split("\n\n")[1], "Open with the question that it answers."
    source = "\n".join(cell.source for cell in notebook.cells)
    assert not re.search(r"fabdask(\.\w+)*\._", source)
    assert [link for link in re.findall(r"\]\(([^)#]+)", source) if not (FOLDER / link).exists()] == []
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "".join(output.get("text", "") + output.get("data", {}).get("text/plain", "") for output in outputs)
    assert not re.search(r"(?<![\w.])/\w+/|[A-Z]:\\", text)
    assert "skipped" not in text
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1)), "Run it once, from top to bottom."
