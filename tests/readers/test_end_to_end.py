"""One cohort in every format gives one result, through the API and through the command."""

import gzip
import json
import pickle
import shutil
import subprocess
import sys
import uuid
import warnings

import anndata
import fsspec
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
import xarray as xr
from click.testing import CliRunner

import fabdask
from fabdask._cli.run import ingest
from fabdask._messages import as_flags

GENES = ["TP53", "MYC", "NA", "EGFR", "IDS", "KRAS"]
SAMPLES = [f"{number:05}" for number in range(1001, 1013)]
FRAME = pd.DataFrame(
    np.random.default_rng(0).normal(size=(12, 6)).round(2).clip(-0.5) + 0.5,
    pd.Index(SAMPLES, dtype=object),
    pd.Index(GENES, dtype=object),
).round(2)


def by_gene(corner, **columns):
    return pd.concat([pd.DataFrame(columns, GENES), FRAME.T], axis=1).to_csv(sep="\t", index_label=corner)


def text(content):
    return lambda path: path.write_text(content)


def cells(layout):
    return anndata.AnnData(layout(FRAME.to_numpy()), FRAME[[]], FRAME.T[[]])


def depmap(path):
    entries = pd.concat([FRAME.assign(IsDefaultEntryForModel="Yes"), FRAME[:2].assign(IsDefaultEntryForModel="No")])
    entries[["IsDefaultEntryForModel", *GENES]].rename_axis("ModelID").reset_index().to_csv(path)


WRITERS = {
    "columns.csv": FRAME.to_csv,
    "rows.tsv.gz": lambda path: path.write_bytes(gzip.compress(by_gene("Sample").encode())),
    "write.table.txt": lambda path: FRAME.T.to_csv(path, sep=" ", index_label=False, quoting=2),
    "write.csv2.csv": lambda path: FRAME.T.to_csv(path, sep=";", decimal=",", encoding="utf-8-sig"),
    "depmap.csv": depmap,
    "series_matrix.txt": text(
        f'!Series_title\t"x"\n!series_matrix_table_begin\n{by_gene("ID_REF")}!series_matrix_table_end\n'
    ),
    "old.gct": text("#1.2\n6\t12\n" + by_gene("Name", Description="na")),
    "new.gct": text("#1.3\n6\t12\t1\t0\n" + by_gene("id", weight=0.5)),
    "cbioportal.txt": text(by_gene("Hugo_Symbol", Entrez_Gene_Id=range(6))),
    "featurecounts.txt": text("# Program\n" + by_gene("Geneid", Chr=1, Start=10, End=20, Strand="+", Length=11)),
    "columns.parquet": FRAME.to_parquet,
    "rows.parquet": FRAME.T.to_parquet,
    "rows.xlsx": FRAME.T.to_excel,
    "dense.h5ad": lambda path: cells(np.asarray).write_h5ad(path),
    "csr.h5ad": lambda path: cells(scipy.sparse.csr_matrix).write_h5ad(path),
    "csc.h5ad": lambda path: cells(scipy.sparse.csc_matrix).write_h5ad(path),
    "anndata.zarr": lambda path: cells(scipy.sparse.csr_matrix).write_zarr(path),
    "xarray.zarr": lambda path: xr.DataArray(FRAME, dims=("sample", "gene"), name="x").to_zarr(path),
    "own.zarr": lambda path: fabdask.ingest(FRAME, path),
}
EVERY_FORMAT = pytest.mark.parametrize("name", WRITERS)
pytestmark = pytest.mark.filterwarnings("ignore:Rows of depmap.csv")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The writers warn of changes to come in Zarr.
        for name, write in WRITERS.items():
            write(folder / name)
    return folder


@pytest.fixture
def bucket():
    url = f"memory://{uuid.uuid4().hex}"
    yield url
    fsspec.filesystem("memory").rm(url, recursive=True)


@pytest.fixture
def store(files, tmp_path):
    return shutil.copytree(files / "own.zarr", tmp_path / "copy.zarr")


def assert_tests_the_frame(data):
    result = fabdask.correlation_test(data, null="exact")
    assert result.gene_a.values.tolist() == GENES
    first, second = np.triu_indices(len(GENES), 1)
    expected = scipy.stats.pearsonr(FRAME.to_numpy()[:, first], FRAME.to_numpy()[:, second])
    np.testing.assert_allclose(result.r.values[first, second], expected.statistic, atol=1e-6)
    np.testing.assert_allclose(result.p_umpu.values[first, second], expected.pvalue, rtol=1e-4)


@EVERY_FORMAT
def test_correlation_test(files, name):
    assert_tests_the_frame(files / name)


@EVERY_FORMAT
def test_the_command(files, read, contents, tmp_path, name):
    outcome = CliRunner().invoke(ingest, [str(files / name), "-o", str(tmp_path / "x.zarr")], catch_exceptions=False)
    assert "12 samples x 6 genes" in outcome.stdout
    assert contents(read(tmp_path / "x.zarr")) == (SAMPLES, GENES, FRAME.to_numpy().tolist())


@pytest.mark.parametrize("name", [name for name in WRITERS if not name.endswith((".txt", ".gct", ".csv"))])
def test_from_one_url_to_another(files, read, contents, bucket, name):
    fsspec.filesystem("memory").put(str(files / name), f"{bucket}/{name}", recursive=True)
    assert fabdask.ingest(f"{bucket}/{name}", f"{bucket}/out.zarr") == (12, 6)
    assert contents(read(f"{bucket}/out.zarr")) == (SAMPLES, GENES, FRAME.to_numpy().tolist())


def test_a_store_at_a_url_is_tested(bucket):
    fabdask.ingest(FRAME, f"{bucket}/x.zarr")
    assert_tests_the_frame(f"{bucket}/x.zarr")


@pytest.mark.parametrize(
    ("name", "genes_in_rows"), [("depmap_rnai.csv", False), ("depmap_lung.csv", False), ("all_t_cell.csv.gz", True)]
)
def test_public_files_equal_pandas(data_dir, read, tmp_path, name, genes_in_rows):
    expected = pd.read_csv(data_dir / name, index_col=0, dtype=object).astype(float)
    expected = expected.T if genes_in_rows else expected
    assert fabdask.ingest(data_dir / name, tmp_path / "x.zarr") == expected.shape
    source = read(tmp_path / "x.zarr")
    assert (source.samples, source.genes) == (list(expected.index), list(expected.columns))
    np.testing.assert_array_equal(source.matrix.read(slice(None)), expected)


def test_annotations_act_alike_from_a_frame_a_file_and_a_store(tmp_path):
    age = np.linspace(20, 75, 12) ** 1.1
    described = FRAME.assign(age=age, tissue=["lung"] * 10 + ["skin"] * 2)
    described.to_csv(tmp_path / "x.csv")
    design = np.column_stack([np.ones(10), age[:10]])
    residuals = FRAME[:10] - design @ np.linalg.lstsq(design, FRAME[:10])[0]
    with pytest.warns(fabdask.FabdaskWarning, match="annotations, not values: age, tissue"):
        fabdask.ingest(tmp_path / "x.csv", tmp_path / "x.zarr")
    for data in (described, tmp_path / "x.csv", tmp_path / "x.zarr"):
        with pytest.warns(fabdask.FabdaskWarning, match="annotations, not values: age, tissue"):
            result = fabdask.correlation_test(data, subset={"tissue": "lung"}, covariate_columns=["age"])
        np.testing.assert_allclose(result.r.values[0, 1:], residuals.corr().to_numpy()[0, 1:], atol=1e-6)


def test_workers_can_read_a_store_themselves(read, store):
    source = read(store, genes="rows")
    assert source.location.url == str(store)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(source.matrix)).read(slice(3, 5)), FRAME[3:5])


@pytest.mark.parametrize(
    ("part", "change", "message"),
    [
        ("expression/c/0/0", None, "damaged or incomplete"),
        ("expression/c/0/0", lambda content: content[:20] + bytes([content[20] ^ 1]) + content[21:], "damaged"),
        ("zarr.json", None, "unfinished"),
        ("zarr.json", lambda content: content.replace(b'"format_version": 1', b'"format_version": 99'), "Upgrade"),
    ],
    ids=["lost chunk", "flipped bit", "unfinished", "newer"],
)
def test_a_faulty_store_is_refused(store, part, change, message):
    path = store / part
    path.write_bytes(change(path.read_bytes())) if change else path.unlink()
    with pytest.raises(fabdask.InputError, match=message):
        fabdask.correlation_test(store)


def test_a_result_is_not_expression_data(tmp_path):
    fabdask.correlation_test(FRAME, store=tmp_path / "result.zarr")
    with pytest.raises(fabdask.InputError, match="result of a run"):
        fabdask.correlation_test(tmp_path / "result.zarr")


@pytest.mark.parametrize(
    ("data", "overwrite", "message"),
    [
        (FRAME + 1, False, "overwrite=True"),
        (FRAME.replace(0, np.inf), True, "infinite"),
        (None, True, "both the input"),
    ],
)
def test_a_refused_ingest_leaves_the_store(read, store, data, overwrite, message):
    with pytest.raises(fabdask.InputError, match=message):
        fabdask.ingest(store if data is None else data, store, overwrite=overwrite)
    np.testing.assert_array_equal(read(store).matrix.read(slice(None)), FRAME)


def test_text_and_stores_need_no_heavy_library(files, tmp_path):
    script = """
import json, sys, fabdask
fabdask.ingest(sys.argv[1], "first.zarr"), fabdask.ingest("first.zarr", "second.zarr")
print(json.dumps(list(sys.modules)))
"""
    command = [sys.executable, "-c", script, files / "rows.tsv.gz"]
    modules = json.loads(subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout)
    assert not {"pandas", "xarray", "anndata", "openpyxl", "h5py", "dask"} & set(modules)


@pytest.mark.parametrize("name", ["own.zarr", "columns.csv"])
def test_a_layer_that_does_not_apply_is_noted(files, read, name):
    assert "--layer counts does not apply" in as_flags(read(files / name, layer="counts").notes[0])
