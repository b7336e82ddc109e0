"""Text that cannot be read gets a message with the place, the cause and the remedy."""

import gzip

import pytest

from fabdask._errors import InputError, StorageError
from fabdask._io.options import ReadOptions

TABLE = "gene,S1,S2,S3\nTP53,1.5,2,3\n\nEGFR,4.5,{},6\nMYC,7,8.5,9\n"


@pytest.mark.parametrize("cell", ["low", "<0.1", "#DIV/0!", "12%", "(3)", "3-", "1_000", "0x10", "-", "1.2.3", "TRUE"])
def test_text_in_a_number_cell(read_text, cell):
    with pytest.raises(InputError, match="not a number") as error:
        read_text(TABLE.format(cell))
    assert f"data.csv, line 4, column 3 ('S2') holds '{cell}'" in str(error.value)


@pytest.mark.parametrize("cell", ["inf", "-Inf", "Infinity", "1e999"])
def test_infinities(read_text, cell):
    with pytest.raises(InputError, match=r"line 4, column 3 .* not a finite number"):
        read_text(TABLE.format(cell))


@pytest.mark.usefixtures("little_memory")
def test_a_fault_far_down_has_its_own_line(read_text):
    rows = [f"gene{row},1.5,{'oops' if row in (700, 900) else 2}\n" for row in range(2, 1000)]
    with pytest.raises(InputError, match=r"line 700, column 3 \('S2'\) holds 'oops'"):
        read_text("gene,S1,S2\n" + "".join(rows))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("\n \n", "holds no table"),
        ("gene,S1,S2\n", "no rows of values"),
        ("gene,note\nTP53,fine\nMYC,good\n", "no column of numbers"),
        (TABLE.format("5,5"), "line 4, column 5: the line has 5 cells and the table has 4"),
        (TABLE.format(5) + "KRAS,1", "line 6, column 3: the line has 2 cells"),
        ("gene,S1,S2\nTP53,1,5,2,5\nMYC,3,5,4,5\n", "line 2, column 4: the line has 5 cells"),
        ("sample,A,B\n01003,1,5,2\n01005,3,5,4\n", "line 2, column 4: the line has 4 cells"),
        ("gene,description,S1\nTP53,a gene,1,5\nMYC,a gene,3,5\n", "line 2, column 4: the line has 4 cells"),
        ("gene,PC1\nTP53,1,5\nMYC,3,5\n", "line 2, column 3: the line has 3 cells"),
        (TABLE.format('"5,5"'), "line 4, column 3 .* decimal mark '.'.*decimal"),
        (TABLE.format('"5'), "line 4 opens a quote"),
        ("gene,S1,S2\nTP53,high,low\nMYC,1,2\nKRAS,3,4\n", "line 2, column 2 .* 'high'"),
        ("gene,S1,S2\nTP53,1,12%\nMYC,2,15%\n", "line 2, column 3 .* '12%'"),
        ("gene,S1,S2\nTP53,1,n.d.\nMYC,2,n.d.\n", "line 2, column 3 .* 'n.d.'"),
        ("foo,10,20\nbar,3,4\nbaz,5,6\n", "line 1, column 1 .* names or values"),
        ("mouse,Foo,Bar\n17,3,4\n21,5,6\n", "line 2, column 1 .* names or values"),
        ("<!DOCTYPE html><html>Not found</html>", "a web page"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"old Excel workbook \(.xls\)"),
        (bytes(range(9)) * 50, "not text"),
        (gzip.compress(TABLE.format(5).encode())[:-12], "cut short"),
        (TABLE.format(5).encode("utf-16")[:-1], "not valid utf-16"),
        (b"PK\x03\x04" + bytes(50), "Cannot read"),
        (b"PAR1\x15\x04" + bytes(50), "Cannot read"),
        (b"\x89HDF\r\n\x1a\n" + bytes(50), "Cannot read"),
    ],
    ids=lambda value: None if len(value) < 60 and isinstance(value, str) else "file",
)
def test_unreadable_files(read_text, text, message):
    with pytest.raises(InputError, match=message):
        read_text(text, genes="rows")


def test_paths_that_hold_no_file(read, tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="a folder but not a Zarr store"):
        read(tmp_path)


@pytest.mark.parametrize("genes", ["rows", "columns"])
def test_limits(read_text, monkeypatch, genes):
    monkeypatch.setattr("fabdask._store.source.MAX_GENES", 2)
    with pytest.raises(InputError, match="3 genes, and the limit is 2"):
        read_text(TABLE.format(5), genes=genes)


@pytest.mark.parametrize(
    "option",
    [
        {"genes": "row"},
        {"genes": ["TP53"]},
        {"encoding": "klingon"},
        {"encoding": "hex"},
        {"separator": "ab"},
        {"decimal": ";"},
        {"layer": 1},
    ],
)
def test_bad_options_name_their_flag(option):
    with pytest.raises(InputError, match=f"^{next(iter(option))}"):
        ReadOptions(**option)


def test_options_take_words_for_marks():
    options = ReadOptions(separator="tab", decimal="comma")
    assert (options.separator, options.decimal) == ("\t", ",")


def test_storage_that_keeps_failing_is_not_blamed_on_the_file(read, monkeypatch):
    def fail(*args, **kwargs):
        raise ConnectionResetError("reset by peer")

    monkeypatch.setattr("fabdask._store.retries.RETRY_PAUSES", ())
    monkeypatch.setattr("fsspec.implementations.memory.MemoryFileSystem.open", fail)
    with pytest.raises(StorageError, match="reset by peer"):
        read("memory://readers/data.csv")
