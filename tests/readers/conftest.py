import itertools

import pytest

from fabdask._io import banded_matrices
from fabdask._io.expression import read_expression
from fabdask._io.options import ReadOptions
from fabdask._io.text import body


@pytest.fixture
def write(tmp_path):
    """Write text, as UTF-8, or bytes to a new file."""
    numbers = itertools.count()

    def write(content, name="data.csv"):
        path = tmp_path / str(next(numbers)) / name
        path.parent.mkdir()
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read():
    return lambda data, **options: read_expression(data, ReadOptions(**options))


@pytest.fixture
def read_text(write, read):
    return lambda content, **options: read(write(content), **options)


@pytest.fixture
def contents():
    """A Source as (samples, genes, rows of values), with None where missing."""

    def contents(source):
        rows = [
            [None if value != value else value for value in row] for row in source.matrix.read(slice(None)).tolist()
        ]
        return source.samples, source.genes, rows

    return contents


@pytest.fixture
def workbook(tmp_path):
    """Write sheets, each a list of rows, to a workbook."""

    def workbook(**sheets):
        import openpyxl

        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return workbook


@pytest.fixture
def little_memory(monkeypatch):
    """Make small inputs take the paths of large ones."""
    monkeypatch.setattr(banded_matrices, "MEMORY_VALUES", 200)
    monkeypatch.setattr(banded_matrices, "TILE_VALUES", 90)
    monkeypatch.setattr(body, "BLOCK_CHARACTERS", 1000)
    monkeypatch.setattr("fabdask._store.source.BAND_VALUES", 64)
