"""Files whose format has a rule that is easy to overlook. Each format's own library writes them where it can."""

import bz2
import gzip
import json
import lzma
import re
import subprocess
import sys
import warnings
import zipfile

import anndata
import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
import xlsxwriter
import zarr
from readers.test_cell_ranger import write_h5

from fabdask._errors import InputError

GENES, CELLS = ["TP53", "MYC", "KRAS"], ["AAAC-1", "AAAG-1", "AAAT-1", "AACA-1"]
COUNTS = np.array([[1, 0, 3], [0, 5, 6], [7, 8, 0], [2, 0, 9]])
EXPECTED = CELLS, GENES, COUNTS.tolist()


def lines(template, names, header=None, first=1):
    rows = [template.format(name=name, number=number) for number, name in enumerate(names, first)]
    return "".join(f"{row}\n" for row in ([] if header is None else [header]) + rows)


@pytest.fixture
def market(tmp_path):
    """Writes a Matrix Market folder, in which the keywords replace the files of labels."""

    def market(counts=COUNTS, **files):
        scipy.io.mmwrite(tmp_path / "matrix.mtx", scipy.sparse.coo_array(counts.T))
        for stem, text in {"features": lines("{name}", GENES), "barcodes": lines("{name}", CELLS), **files}.items():
            (tmp_path / f"{stem}.tsv").write_text(text)
        return tmp_path

    return market


@pytest.mark.parametrize(
    ("header", "template", "first"),
    [
        ('"","x"', '"{number}","{name}"', 1),  # R's write.csv
        ('"x"', '"{name}"', 1),  # write.csv with row.names = FALSE
        ('"x"', '"{number}" "{name}"', 1),  # write.table
        ('"V1"', '"{name}"', 1),
        ("depth\tkind", "{name}\t{number}\tT cell", 1),  # write.table of a data frame
        (None, "{number}\t{name}", 1),
        (",0", "{number},{name}", 0),  # pandas
        (",name", "{number}0,{name}", 1),  # pandas, after filtering
        ("0", "{name}", 1),
        (",highly_variable", "{name},True", 1),  # AnnData's var.to_csv
        ("name", "{name}", 1),
    ],
)
def test_labels_as_r_and_pandas_write_them(read, contents, market, header, template, first):
    features, barcodes = (lines(template, names, header, first) for names in (GENES, CELLS))
    assert contents(read(market(features=features, barcodes=barcodes))) == EXPECTED


@pytest.mark.parametrize(
    "cells", [["V1", "V2", "V3", "V4"], list("0123"), ["a|1", "a|2", "b|1", "b|2"], ["a", "b", "c", "d,e"]]
)
def test_names_that_resemble_a_header_or_two_columns(read, market, cells):
    assert read(market(barcodes=lines("{name}", cells))).samples == cells


def test_an_unknown_title_above_identifiers_is_a_header_only_if_it_is_surplus(read, market):
    ids = [f"ENSG{number:011}" for number in range(3)]
    for header, genes in (("my genes", ids), (None, ["GFP", *ids[1:]])):
        folder = market(COUNTS[:2], features=lines("{name}", genes, header), barcodes=lines("{name}", CELLS[:2]))
        assert read(folder).genes == genes


@pytest.mark.parametrize("header", ["my genes", "GENELIST", "Var1", "rownames(counts)", "Merkmal"])
@pytest.mark.parametrize("genes", [["AAGAB", "OR4F5", "NOC2L"], ["Xkr4", "Rp1", "Oprk1"], ["thrL", "thrA", "yaaX"]])
def test_an_unknown_title_above_other_names_is_a_header_with_a_warning(read, contents, market, header, genes):
    if header == "Merkmal" and genes[0] == "thrL":  # Nothing tells this title from the names, so it is refused.
        with pytest.raises(InputError, match="If a file has a header"):
            read(market(features=lines("{name}", genes, header)))
        return
    source = read(market(features=lines("{name}", genes, header), barcodes=lines("{name}", CELLS, "Zellen")))
    assert contents(source) == (CELLS, genes, COUNTS.tolist())
    assert f"'{header}', is taken as a header" in source.notes[0]


def test_numeric_names_beside_row_numbers(read, market):
    entrez_ids = ["7157", "4609", "3845"]
    assert read(market(features=lines('"{number}","{name}"', entrez_ids, '"","x"'))).genes == entrez_ids


@pytest.mark.parametrize(
    "files",
    [
        {"features": lines("{name}", [*GENES, "EGFR"])},
        {"features": lines("{name}", GENES[1:], "gene")},
        {"features": "gene\n"},
        {"barcodes": lines("{name}", [*CELLS, "TTTT-1"])},
        {"barcodes": lines('"{name}"', CELLS[1:], '"x"')},
    ],
)
def test_one_label_too_many_or_too_few_never_shifts_the_names(read, market, files):
    with pytest.raises(InputError, match="3 rows and 4 columns, but the files beside it name"):
        read(market(**files))


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [("features.tsv", b"MYC", b"EGFR"), ("barcodes.tsv", b"-1", b"-2"), ("matrix.mtx", b" 9", b" 4")],
)
def test_two_versions_of_a_file_must_agree(read, contents, market, name, old, new):
    content = ((folder := market()) / name).read_bytes()
    (folder / f"{name}.gz").write_bytes(gzip.compress(content))
    assert contents(read(folder)) == EXPECTED
    (folder / name).write_bytes(content.replace(old, new))
    with pytest.raises(InputError, match=f"{name}, {name}.gz"):
        read(folder)


@pytest.mark.parametrize(("ending", "compress"), [("bz2", bz2.compress), ("xz", lzma.compress)])
def test_unsigned_counts_with_compressed_labels(read, contents, market, ending, compress):
    folder = market(COUNTS.astype(np.uint32))
    for path in list(folder.iterdir()):
        content = re.sub(rb"coordinate \S+", b"coordinate unsigned-integer", path.read_bytes())
        path.with_name(f"{path.name}.{ending}").write_bytes(compress(content))
        path.unlink()
    assert contents(read(folder)) == EXPECTED


def test_a_file_that_may_be_cut_within_its_last_number_is_warned_of(read, read_text, market):
    path = market() / "matrix.mtx"
    path.write_bytes(path.read_bytes().rstrip())
    for source in (
        read(path),
        read_text(text := "gene,a,b\nTP53,1.5,2\nMYC,3,4"),
        read_text(text[:-1].replace(",", "|")),
    ):
        (note,) = source.notes
        assert "ends without a line break" in note
    assert read_text(text + "\n").notes == read_text(gzip.compress(text.encode())).notes == []


ROWS = [["gene", "a", "b"], ["TP53", 120, 35], ["MYC", 48, 512]]


def with_xlsxwriter(path, formula, *result):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([*ROWS, ["KRAS", 7]]):
            sheet.write_row(number, 0, row)
        sheet.write_formula(3, 2, formula, None, *result)
    return path


def edit_workbook(path, *replacements):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in members.items():
            for pattern, replacement in replacements:
                text = re.sub(pattern, replacement, text)
            archive.writestr(name, text)
    return path


@pytest.mark.parametrize("formula", ["=B2+B3", '=IF(B2>0,B3,"")', "{=SUM(B2:B3*B2:B3)}"])
def test_a_formula_that_was_never_calculated(read, workbook, tmp_path, formula):
    by_openpyxl = workbook(data=[*ROWS, ["KRAS", 7, formula.strip("{}")]])
    for path in (with_xlsxwriter(tmp_path / "a.xlsx", formula), by_openpyxl):
        with pytest.raises(InputError, match="row 4, column 3 holds a formula that was never calculated"):
            read(path)


def test_the_results_of_calculated_formulas_are_read(read, contents, tmp_path):
    assert contents(read(with_xlsxwriter(tmp_path / "a.xlsx", "=B2+B3", 168)))[2][1] == [35, 512, 168]
    saved = ' fullCalcOnLoad="1"', ""  # A spreadsheet program drops this request once it has calculated.
    path = edit_workbook(with_xlsxwriter(tmp_path / "a.xlsx", "=B2-B2"), saved)
    assert contents(read(path))[2][1] == [35, 512, 0]
    path = edit_workbook(path, (r"><f>B2-B2</f><v>0</v>", ' t="str"><f>T(B2)</f><v></v>'))
    assert contents(read(path))[2][1] == [35, 512, None]


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_numeric_cell_has_no_ambiguous_decimal_mark(read, contents, workbook, decimal):
    assert contents(read(workbook(data=[*ROWS, ["KRAS", 7, 12.345]]), decimal=decimal))[2][1] == [35, 512, 12.345]


def test_text_cells_do_not_change_how_numeric_cells_are_read(read, contents, workbook):
    with pytest.raises(InputError, match="may mark decimals or thousands"):
        read(workbook(data=[*ROWS, ["KRAS", 7, "12.345"]]))
    filler = [[f"G{number}", number, number + 1] for number in range(300)]
    rows = [ROWS[0], ["TP53", "1.234,5", "2,5"], *filler, ["KRAS", 7, 12.345]]
    assert contents(read(workbook(data=rows)))[2][1][-1] == 12.345


def test_strict_open_xml(read, contents, workbook):
    expected = contents(read(path := workbook(data=ROWS)))
    strict = r"schemas.openxmlformats.org/(spreadsheetml|officeDocument|drawingml)/2006/", r"purl.oclc.org/ooxml/\1/"
    assert contents(read(edit_workbook(path, strict, ("<workbook ", '<workbook conformance="strict" ')))) == expected


@pytest.mark.parametrize(
    "damage", [("<v>120</v>", "<v>many</v>"), ('t="n"', 't="s"'), ("</sheetData>", ""), ("<sheet .*?/>", "")]
)
def test_a_damaged_workbook(read, workbook, damage):
    with pytest.raises(InputError, match=r"Cannot read|not an \.xlsx workbook with a worksheet"):
        read(edit_workbook(workbook(data=ROWS), damage))


@pytest.fixture
def frame():
    values = np.random.default_rng(0).normal(size=(12, 3))
    return pd.DataFrame(values, pd.Index([f"S{row:02}" for row in range(12)], name="sample"), GENES)


def with_dask(frame, folder, n_parts, **options):
    dd.from_pandas(frame, npartitions=n_parts).to_parquet(folder, compute_kwargs={"scheduler": "sync"}, **options)


def test_only_the_parts_that_the_metadata_lists_are_read(read, contents, tmp_path, frame):
    with_dask(frame, tmp_path, 4)
    with_dask(frame[:6], tmp_path, 2, write_metadata_file=True)
    assert contents(source := read(tmp_path)) == contents(read(dd.read_parquet(tmp_path).compute(scheduler="sync")))
    assert len(source.samples) == 6
    assert "part.2.parquet, part.3.parquet" in source.notes[0]
    with_dask(frame, tmp_path, 2)
    with pytest.raises(InputError, match="another number of rows than _metadata"):
        read(tmp_path)
    (tmp_path / "part.1.parquet").unlink()
    with pytest.raises(InputError, match=r"parts that are missing: part\.1\.parquet"):
        read(tmp_path)


def test_the_newest_version_of_a_delta_table(read, contents, tmp_path, frame):
    def commit(version, *actions):
        (tmp_path / "_delta_log" / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))

    (tmp_path / "_delta_log").mkdir()
    for name, piece in {"old": 2 * frame[:5], "kept one": frame[:5], "new": frame[5:]}.items():
        piece.to_parquet(tmp_path / f"{name}.parquet")
    commit(0, {"protocol": {}}, {"add": {"path": "old.parquet"}}, {"add": {"path": "kept%20one.parquet"}})
    commit(1, {"add": {"path": "new.parquet", "deletionVector": None}}, {"remove": {"path": "old.parquet"}})
    assert contents(read(tmp_path)) == contents(read(frame))
    for version, more in ((3, {}), (2, {"deletionVector": {"cardinality": 1}})):
        commit(version, {"add": {"path": "new.parquet", **more}})
        with pytest.raises(InputError, match=r"Delta table.*Export it"):
            read(tmp_path)


def test_parts_in_plain_subfolders(read, contents, tmp_path, frame):
    for path, piece in {
        "a.parquet": frame[:4],
        "b/c.parquet": frame[4:8],
        "b/d/e.pq": frame[8:],
        "_f/g.pq": frame,
    }.items():
        (tmp_path / path).parent.mkdir(exist_ok=True)
        piece.to_parquet(tmp_path / path)
    assert contents(read(tmp_path)) == contents(read(frame))
    assert read(tmp_path).samples == pq.read_table(tmp_path)["sample"].to_pylist()
    if sys.platform != "win32":
        (tmp_path / "b" / "loop").symlink_to(tmp_path)
        assert contents(read(tmp_path)) == contents(read(frame))


@pytest.mark.parametrize(
    "sign", ["_temporary/0", ".hoodie/hoodie.properties", "metadata/v1.metadata.json", "b/_metadata"]
)
def test_folders_whose_parts_may_be_stale_or_unfinished(read, tmp_path, frame, sign):
    frame.to_parquet(tmp_path / "a.parquet")
    (tmp_path / sign).parent.mkdir()
    (tmp_path / sign).touch()
    with pytest.raises(InputError, match="may not be one finished table"):
        read(tmp_path)


def test_page_checksums_are_verified(read, tmp_path, frame):
    path, options = tmp_path / "a.parquet", {"compression": None, "use_dictionary": False, "write_statistics": False}
    pq.write_table(pa.Table.from_pandas(frame), path, write_page_checksum=True, **options)
    path.write_bytes(path.read_bytes().replace(frame.to_numpy()[3, 1].tobytes(), np.float64(1).tobytes()))
    with pytest.raises(InputError, match="checksum"):
        read(path)


@pytest.mark.parametrize("metadata", [b"{", b'{"\xb4": 1}'])
def test_damaged_pandas_metadata(read, tmp_path, frame, metadata):
    pq.write_table(pa.Table.from_pandas(frame).replace_schema_metadata({"pandas": metadata}), tmp_path / "a.parquet")
    with pytest.raises(InputError, match=r"Cannot read a\.parquet"):
        read(tmp_path / "a.parquet")


def spoil(indices, indptr, fault, size):
    array, place, value = {
        "too large": (indices, 1, size),
        "negative": (indices, 2, -1),
        "decreasing": (indptr, 1, indptr[2] + 1),
        "past the end": (indptr, -1, indptr[-1] + 1),
    }[fault]
    array[place] = value


FAULTS = pytest.mark.parametrize("fault", ["too large", "negative", "decreasing", "past the end"])


@FAULTS
@pytest.mark.parametrize("layout", [scipy.sparse.csr_matrix, scipy.sparse.csc_array])
@pytest.mark.parametrize("form", ["array", "dask", "AnnData", "h5ad", "zarr", "backed"])
def test_a_sparse_index_that_does_not_fit_is_refused(read, tmp_path, form, layout, fault):
    matrix, path = layout(COUNTS), tmp_path / "cells"
    data, size = anndata.AnnData(matrix), matrix.shape[matrix.format == "csr"]
    if form in ("array", "dask", "AnnData"):
        lazy = da.map_blocks(lambda: matrix, chunks=[(4,), (3,)], meta=matrix[:0, :0])
        spoil(matrix.indices, matrix.indptr, fault, size)
        given = {"array": matrix, "dask": lazy, "AnnData": data}[form]
    else:
        with warnings.catch_warnings(action="ignore"):
            data.write_zarr(path) if form == "zarr" else data.write_h5ad(path)
        group = zarr.open_group(path, mode="r+", use_consolidated=False) if form == "zarr" else h5py.File(path, "r+")
        spoil(group["X/indices"], group["X/indptr"], fault, size)
        del group
        given = anndata.read_h5ad(path, backed="r") if form == "backed" else path
    with pytest.raises(InputError, match="sparse matrix has an ind"):
        read(given).matrix.read(slice(None))


@FAULTS
def test_cell_rangers_sparse_indices_are_checked(read, tmp_path, fault):
    with h5py.File(path := write_h5(tmp_path / "cells.h5"), "r+") as file:
        spoil(file["matrix/indices"], file["matrix/indptr"], fault, 5)
    with pytest.raises(InputError, match="sparse matrix has an ind"):
        read(path).matrix.read(slice(None))


def test_coordinates_that_were_changed_are_checked(read):
    matrix = scipy.sparse.coo_array(COUNTS)
    matrix.col[0] = 3
    with pytest.raises(InputError, match="sparse matrix has an index"):
        read(matrix)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "int8", "_Unsigned": "true", "_FillValue": np.int8(-1)},
        {"dtype": "int8", "_Unsigned": "true", "_FillValue": np.int8(-1), "scale_factor": 2.0},
        {"dtype": "uint16", "_Unsigned": "false", "_FillValue": np.uint16(9999), "add_offset": 100.0},
        {"dtype": "int16", "_FillValue": 0, "scale_factor": 0.5},
        {"dtype": "uint8", "_FillValue": 0, "add_offset": -2.0},
    ],
)
def test_zarr_values_are_decoded_as_xarray_decodes_them(read, tmp_path, version, encoding):
    values, path = np.array([[136, np.nan, 2], [4, 250, 128]]), tmp_path / "x.zarr"
    data = xr.DataArray(values, dims=["sample", "gene"], name="x")
    data.encoding = encoding
    data.to_zarr(path, zarr_format=version, consolidated=False)
    np.testing.assert_array_equal(xr.open_zarr(path, consolidated=False, chunks=None).x, values)
    for place in (path, path / "x"):
        np.testing.assert_array_equal(read(place).matrix.read(slice(None)), values)


def test_a_missing_hdf5_filter_is_not_called_damage(read, tmp_path):
    anndata.AnnData(COUNTS).write_h5ad(path := tmp_path / "cells.h5ad")
    with h5py.File(path, "r+") as file:
        del file["X"]
        # HDF5 reserves the filter numbers from 256 to 511 for tests.
        stored = file.create_dataset("X", (4, 3), "i8", chunks=(4, 3), compression=300, allow_unknown_filter=True)
        stored.id.write_direct_chunk((0, 0), COUNTS.tobytes())
    with pytest.raises(InputError, match=r"cells.h5ad: it is compressed with a filter.*pip install hdf5plugin"):
        read(path).matrix.read(slice(None))


def test_a_locked_hdf5_file_is_not_called_damaged(read, tmp_path, monkeypatch):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    anndata.AnnData(COUNTS).write_h5ad(path := tmp_path / "cells.h5ad")
    script = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); sys.stdin.read()"
    with subprocess.Popen(
        [sys.executable, "-c", script, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as writer:
        writer.stdout.readline()
        with pytest.raises(InputError, match="another program has it open for writing"):
            read(path)
    assert read(path).matrix.shape == (4, 3)
