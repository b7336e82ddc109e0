"""Archives, folders of parts, and the formats that must be converted first."""

import bz2
import gzip
import io
import zipfile

import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pytest

from fabdask._errors import InputError
from fabdask._io.options import ReadOptions
from fabdask._io.side_tables import read_pairs

TEXT = b"gene,a,b\nTP53,1.5,2\nMYC,3,4\n"
EXPECTED = ["a", "b"], ["TP53", "MYC"], [[1.5, 3], [2, 4]]


def zipped(**members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2(read_text, contents, level):
    assert contents(read_text(bz2.compress(TEXT, level))) == EXPECTED


def test_zip_archives(read_text, contents):
    assert contents(read_text(zipped(**{"x/": "", "x/data.csv": TEXT, "__MACOSX/x/._data.csv": "junk"}))) == EXPECTED
    assert contents(read_text(zipped(packed=gzip.compress(TEXT)))) == EXPECTED
    with pytest.raises(InputError, match=r"2 files \(one, two\). Unpack"):
        read_text(zipped(one=TEXT, two=TEXT))


@pytest.fixture
def frame():
    values = np.random.default_rng(0).normal(size=(24, 3))
    return pd.DataFrame(values, pd.Index([f"S{row:02}" for row in range(24)], name="sample"), ["TP53", "MYC", "KRAS"])


@pytest.mark.parametrize("indexed", [True, False])
def test_parts_that_dask_wrote(read, contents, tmp_path, frame, indexed):
    dd.from_pandas(frame if indexed else frame.reset_index(), npartitions=12).to_parquet(
        tmp_path, write_metadata_file=True, compute_kwargs={"scheduler": "sync"}
    )
    source = read(tmp_path)
    assert (contents(source), source.notes) == (contents(read(frame)), [])


def test_parts_as_spark_names_them(read, contents, tmp_path, frame, little_memory):
    frame.iloc[:10] = frame.iloc[:10].round()
    table = frame.reset_index()
    pieces = table[:0], table[:10].astype({"MYC": int}), table[10:][table.columns[::-1]]
    for number, piece in enumerate(pieces):
        piece.to_parquet(tmp_path / f"part-{number:05}-c000.snappy.parquet", index=False)
    for name in ("_SUCCESS", ".part-00000-c000.snappy.parquet.crc"):
        (tmp_path / name).touch()
    assert contents(read(tmp_path)) == contents(read(frame))
    table.drop(columns="MYC").to_parquet(tmp_path / "part-00009.parquet")
    with pytest.raises(InputError, match=r"not one table.*part-00009.*MYC"):
        read(tmp_path)


def test_folders_that_stand_for_a_column(read, contents, tmp_path, frame):
    tissues = ["bone marrow"] * 10 + ["lung"] * 14
    frame.assign(tissue=tissues).to_parquet(tmp_path, partition_cols=["tissue"])
    source = read(tmp_path)
    assert contents(source) == contents(read(frame))
    assert source.annotations["tissue"]() == tissues


def test_a_side_table_in_parts(tmp_path):
    for number, gene in enumerate("BC"):
        pd.DataFrame({"gene_a": ["A"], "gene_b": [gene]}).to_parquet(tmp_path / f"part.{number}.parquet")
    assert read_pairs(tmp_path, ReadOptions()).second == ["B", "C"]


def test_another_folder_is_listed(read, tmp_path):
    (tmp_path / "filtered_feature_bc_matrix").mkdir()
    with pytest.raises(InputError, match="it holds filtered_feature_bc_matrix"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        (gzip.compress(b"X\n\x00\x00\x00\x03\x00\x04\x03\x01", mtime=0), r"\.rds.*write\.csv\(readRDS"),
        (gzip.compress(b"RDX3\nX\n\x00\x00\x00\x03", mtime=0), r"\.RData.*write\.csv"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(99), r"\.xls.*save it as \.xlsx"),
    ],
    ids=["rds", "RData", "xls"],
)
def test_how_to_convert(read_text, content, advice):
    with pytest.raises(InputError, match=advice):
        read_text(content)


def test_how_to_convert_loom(read, tmp_path):
    with h5py.File(tmp_path / "cells.loom", "w") as file:
        file["matrix"], file["row_attrs/Gene"], file["col_attrs/CellID"] = np.eye(2), [b"A", b"B"], [b"a", b"b"]
    with pytest.raises(InputError, match=r"a loom file.*read_loom"):
        read(tmp_path / "cells.loom")
