"""Cell Ranger's matrices in HDF5 and in Matrix Market."""

import gzip
import io
import os
import tracemalloc
from pathlib import Path

import fsspec
import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import fabdask
from fabdask._errors import InputError

FEATURES = [
    ("ENSG01", "TP53", "Gene Expression"),
    ("CD3", "CD3_TotalSeqB", "Antibody Capture"),
    ("ENSG02", "TBCE", "Gene Expression"),
    ("ENSG03", "TBCE", "Gene Expression"),
    ("chr1:1-9", "chr1:1-9", "Peaks"),
]
CELLS = [f"AAACCCAAGGAGAG{letters}-1" for letters in ("AA", "AC", "AG", "AT")]
COUNTS = np.array([[1, 900, 0, 2, 1], [0, 800, 3, 0, 0], [4, 700, 5, 6, 2], [0, 600, 0, 0, 0]])
EXPECTED = CELLS, ["TP53", "TBCE", "TBCE (ENSG03)"], COUNTS[:, [0, 2, 3]].tolist()


def write_h5(path, counts=COUNTS, features=FEATURES, cells=CELLS, genomes=None):
    sparse = scipy.sparse.csr_array(counts)
    ids, symbols, kinds = np.array(features, "S").T
    labels = {"features/id": ids, "features/name": symbols, "features/feature_type": kinds}
    members = {"data": sparse.data, "indices": sparse.indices, "indptr": sparse.indptr, "shape": sparse.shape[::-1]}
    members |= {"barcodes": np.array(cells, "S"), **({"genes": ids, "gene_names": symbols} if genomes else labels)}
    with h5py.File(path, "w") as file:
        for group in genomes or ["matrix"]:
            for name, values in members.items():
                file[f"{group}/{name}"] = values
    return path


def market(matrix):
    scipy.io.mmwrite(text := io.BytesIO(), scipy.sparse.coo_array(matrix), symmetry="general")
    return text.getvalue()


def write_folder(path, counts=COUNTS, features=FEATURES, cells=CELLS, prefix=""):
    path.mkdir(exist_ok=True)
    files = {
        "matrix.mtx": market(counts.T),
        "features.tsv": "".join("\t".join(row) + "\n" for row in features).encode(),
        "barcodes.tsv": "\n".join(cells).encode(),
    }
    for name, content in files.items():
        (path / f"{prefix}{name}.gz").write_bytes(gzip.compress(content, 1))
    return path


FORMS = pytest.mark.parametrize("save", [write_h5, write_folder])


@FORMS
def test_only_gene_expression_is_read(read, contents, tmp_path, save):
    source = read(save(tmp_path / "cells"))
    assert contents(source) == EXPECTED
    assert source.matrix.read(slice(1, 3)).tolist() == EXPECTED[2][1:3]
    (note,) = source.notes
    assert "left out: Antibody Capture (1), Peaks (1)" in note


@FORMS
def test_the_names_must_fit_the_matrix(read, tmp_path, save):
    with pytest.raises(InputError, match=r"do not fit|name 3 features and 4 barcodes"):
        read(save(tmp_path / "cells", features=FEATURES[:3]))


def test_a_library_without_genes(read, tmp_path):
    with pytest.raises(InputError, match=r"no gene expression, only Antibody Capture \(5\)"):
        read(write_h5(tmp_path / "cells.h5", features=[FEATURES[1]] * 5))


def test_genomes_before_version_3(read, contents, tmp_path):
    assert contents(read(write_h5(tmp_path / "one.h5", genomes=["hg19"])))[2] == COUNTS.tolist()
    path = write_h5(tmp_path / "two.h5", genomes=["hg19", "mm10"])
    with pytest.raises(InputError, match="layer: hg19, mm10"):
        read(path)
    assert read(path, layer="mm10").notes == []


def test_the_files_of_several_samples_in_one_folder(read, contents, tmp_path):
    write_folder(tmp_path, 2 * COUNTS, prefix="GSM2_b_")
    write_folder(tmp_path, prefix="GSM1_a_")
    with pytest.raises(InputError, match=r"several matrices.*GSM1_a_matrix\.mtx\.gz"):
        read(tmp_path)
    assert contents(read(tmp_path / "GSM1_a_matrix.mtx.gz")) == EXPECTED


def test_a_folder_at_a_url(read, contents, tmp_path):
    system = fsspec.filesystem("memory")
    system.pipe({f"/tenx/{path.name}": path.read_bytes() for path in write_folder(tmp_path).iterdir()})
    assert contents(read("memory://tenx")) == EXPECTED
    system.rm("/tenx", recursive=True)


def test_cells_in_rows_with_plain_lists(read, contents, tmp_path):
    (tmp_path / "x.mtx").write_bytes(market(COUNTS / 2).replace(b"\n", b"\r\n"))
    with pytest.raises(InputError, match='genes="rows"'):
        read(tmp_path / "x.mtx")
    assert contents(read(tmp_path, genes="columns"))[2] == (COUNTS / 2).tolist()
    (tmp_path / "x.genes.txt").write_text("A\nB\nC\nD\nE\n")
    (tmp_path / "x.barcodes.txt").write_text("\n".join(CELLS))
    assert contents(read(tmp_path)) == (CELLS, list("ABCDE"), (COUNTS / 2).tolist())


def test_entries_in_any_order_and_repeated(read, write, little_memory):
    rng = np.random.default_rng(0)
    entries = rng.integers(1, [30, 20, 9], (400, 3))
    lines = ["%%MatrixMarket matrix coordinate integer general", "30 20 400", *(" ".join(map(str, e)) for e in entries)]
    path = write("\n".join(lines), "matrix.mtx")
    expected = np.zeros((20, 30))
    np.add.at(expected, (entries[:, 1] - 1, entries[:, 0] - 1), entries[:, 2])
    np.testing.assert_array_equal(read(path, genes="rows").matrix.read(slice(None)), expected)


@pytest.mark.parametrize(
    ("kind", "body", "message"),
    [
        ("general", "2 2 3\n1 1 5\n2 2 1\n", "declares 3 entries and holds 2"),
        ("general", "2 2 1\n0 1 5\n", "row 0, outside 1 to 2"),
        ("general", "2 2 1\n1 1 five\n", "five"),
        ("general", "2 2\n", "does not declare"),
        ("symmetric", "2 2 1\n2 1 5\n", "mmread"),
    ],
)
def test_broken_matrix_market(read_text, kind, body, message):
    with pytest.raises(InputError, match=message):
        read_text(f"%%MatrixMarket matrix coordinate integer {kind}\n{body}", genes="rows")


@FORMS
def test_counts_are_never_dense_as_a_whole(tmp_path, save, monkeypatch):
    monkeypatch.setattr("fabdask._store.source.BAND_VALUES", 2**18)
    n = 4000
    features = [(f"ENSG{gene}", f"G{gene}", "Gene Expression") for gene in range(n)]
    path = save(tmp_path / "cells", scipy.sparse.eye_array(n, dtype=int), features, [f"c{cell}" for cell in range(n)])
    fabdask.ingest(write_h5(tmp_path / "imports.h5", features=features[:5]), tmp_path / "first.zarr")
    tracemalloc.start()
    try:
        assert fabdask.ingest(path, tmp_path / "cells.zarr") == (n, n)
        assert tracemalloc.get_traced_memory()[1] < 8 * n * n / 3
    finally:
        tracemalloc.stop()


def test_both_forms_of_real_output(read, contents):
    folder = Path(os.environ.get("FABDASK_DATA", "../shared/data"))
    if not (folder / "tenx").exists():
        pytest.skip("the public data sets are absent: set FABDASK_DATA to their folder")
    one, other = read(folder / "tenx"), read(folder / "tenx.h5")
    assert contents(one) == contents(other)
    assert one.notes == other.notes == []
    with h5py.File(folder / "tenx.h5") as file:
        assert one.matrix.read(slice(None)).sum() == file["matrix/data"][:].sum()


def test_labels_that_were_saved_again(read, contents, tmp_path):
    (write_folder(tmp_path) / "features.tsv.gz").unlink()
    lines = ["# a comment", "id,name,type", *(f"{own},{name},{kind.upper()}" for own, name, kind in FEATURES)]
    (tmp_path / "features.tsv").write_text("\n".join(lines))
    assert contents(read(tmp_path)) == EXPECTED
