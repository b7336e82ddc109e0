"""Random expression tables in random dialects, layouts and formats, and a fuzzer that cuts and mutates their files.

test_round_trips.py reads a few hundred of these tables in CI. The fuzzer runs outside CI, on Linux or macOS:

    python tests/readers/fuzz.py --seconds 60

Each case depends only on its seed. `--first SEED --cases 1 --keep FOLDER` repeats a finding and keeps its files.
To fuzz another format, add a function to WRITERS, and its name to FUZZED.
"""

import argparse
import bz2
import gzip
import itertools
import lzma
import random
import re
import shutil
import signal
import sys
import tempfile
import time
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fabdask._errors import InputError
from fabdask._io.expression import read_expression
from fabdask._io.options import ReadOptions

GENE_NAMES = [
    lambda i: f"ZNF{i + 1}",
    lambda i: f"ENSG{3 + 7 * i:011}.{i % 9 + 1}",
    lambda i: f"{1000 + i}_s_at",
    lambda i: str(7105 + 13 * i),
    lambda i: f"TMEM{i + 1} ({7105 + i})",
    lambda i: f"KRT{i + 1}|{3848 + i}",
    lambda i: ["a,b", "5'UTR", 'x "y"', "caf\u00e9", "p;q", "a /// b", "HLA-A"][i % 7] + str(i),
]
SAMPLE_NAMES = [
    lambda i: f"S{i + 1}",
    lambda i: f"TCGA-A{i}-0001-01",
    lambda i: f"0{1003 + 2 * i}",
    lambda i: f"{['ctrl', 'treated'][i % 2]} {i}",
    lambda i: f"M\u00fcller_{i}",
    lambda i: str(201 + 3 * i),
]
COMPRESSORS = {"": bytes, ".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lambda data: lzma.compress(data, preset=0)}


@dataclass
class Cohort:
    samples: list[str]
    genes: list[str]
    values: np.ndarray
    """Samples x genes."""


def random_cohort(rng: random.Random) -> Cohort:
    numbers = np.random.default_rng(rng.getrandbits(32))
    n_samples, n_genes = rng.randint(3, 9), rng.choice([3, 4, 6, 12, 25, 25, 230])
    logs = numbers.normal(5, 2, n_genes) + numbers.normal(0, 0.7, (n_samples, n_genes))
    values = rng.choice(
        [logs, logs.round(3), (logs - 5).round(2), np.exp(logs).round(), np.exp(logs).round(1), np.exp(-logs) / 1000]
    )
    values[numbers.random(values.shape) < rng.choice([0, 0, 0.05])] = np.nan
    samples, genes = map(rng.choice(SAMPLE_NAMES), range(n_samples)), map(rng.choice(GENE_NAMES), range(n_genes))
    return Cohort(list(samples), list(genes), values)


def random_layout(rng: random.Random, cohort: Cohort) -> tuple[list[list], str]:
    """Return the rows of a table, with the header first, and where its genes are."""
    genes_in = rng.choice(["rows", "columns"])
    down, across = (cohort.genes, cohort.samples) if genes_in == "rows" else (cohort.samples, cohort.genes)
    values = cohort.values.T if genes_in == "rows" else cohort.values
    corner = rng.choice(["gene_id" if genes_in == "rows" else "sample", "id", ""])
    rows = [[corner, *across], *([name, *row] for name, row in zip(down, values.tolist(), strict=True))]
    if corner and rng.random() < 0.2:
        place = rng.choice([1, len(rows[0])])
        for number, row in enumerate(rows):
            row.insert(place, f"about {number % 2}, or so" if number else "description")
    return rows, genes_in


def write_text(rng: random.Random, cohort: Cohort, folder: Path) -> tuple[Path, dict]:
    rows, genes_in = random_layout(rng, cohort)
    separator = rng.choice(",,\t\t;| ")
    decimal, missing = rng.choice(".." + ("." if separator == "," else ",")), rng.choice(["NA", "NaN", "", "#N/A"])
    quoting = rng.choice(["needed", "needed", "text", "all"])

    def spell(cell):
        if isinstance(cell, float):
            text = missing if cell != cell else repr(cell).removesuffix(".0").replace(".", decimal)
        else:
            text = str(cell)
        is_needed = separator in text or '"' in text or (separator == " " and not text)
        is_quoted = is_needed or quoting == "all" or (quoting == "text" and isinstance(cell, str))
        return '"' + text.replace('"', '""') + '"' if is_quoted else text

    if rows[0][0] and rng.random() < 0.2:  # R's write.csv numbers the rows.
        rows = [[str(number or ""), *row] for number, row in enumerate(rows)]
    elif not rows[0][0] and rng.random() < 0.5:  # R's write.table leaves out the corner.
        del rows[0][0]
    lines = [separator.join(map(spell, row)) for row in rows]
    lines[:0] = rng.choice([[], [], [], ["# made by a pipeline"], ["Expression", ""]])
    ending, compression = rng.choice(["\n", "\n", "\r\n", "\r"]), rng.choice(["", "", "", *COMPRESSORS])
    content = (ending.join(lines) + ending).encode(rng.choice(["utf-8", "utf-8", "utf-8", "utf-8-sig", "utf-16"]))
    (path := folder / f"table.txt{compression}").write_bytes(COMPRESSORS[compression](content))
    return path, {"genes": genes_in}


def write_matrix_market(rng: random.Random, cohort: Cohort, folder: Path) -> tuple[Path, dict]:
    genes_in = rng.choice(["rows", "columns"])
    values = cohort.values.T if genes_in == "rows" else cohort.values
    entries = [f"{row + 1} {column + 1} {float(value)!r}" for (row, column), value in np.ndenumerate(values) if value]
    rng.shuffle(entries)
    sizes = f"{values.shape[0]} {values.shape[1]} {len(entries)}"
    files = {"matrix.mtx": ["%%MatrixMarket matrix coordinate real general", "% a comment", sizes, *entries]}
    for stem, names in (("features", cohort.genes), ("barcodes", cohort.samples)):
        quoted = ['"' + name.replace('"', '""') + '"' for name in names]
        numbered = ['"","x"', *(f'"{number}",{name}' for number, name in enumerate(quoted, 1))]
        files.update(
            [rng.choice([(f"{stem}.tsv", names), (f"{stem}.csv", numbered), (f"{stem}.csv", ["id", *quoted])])]
        )
    ending, compression = rng.choice(["\n", "\r\n"]), rng.choice(["", "", "", *COMPRESSORS])
    for name, lines in files.items():
        (folder / f"{name}{compression}").write_bytes(COMPRESSORS[compression]((ending.join(lines) + ending).encode()))
    return folder / f"matrix.mtx{compression}", {"genes": genes_in}


def write_xlsx(rng: random.Random, cohort: Cohort, folder: Path) -> tuple[Path, dict]:
    import xlsxwriter

    rows, genes_in = random_layout(rng, cohort)
    top, left = rng.choice([(0, 0), (0, 0), (2, 1)])
    with xlsxwriter.Workbook(path := folder / "table.xlsx", {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(rows, top):
            sheet.write_row(number, left, [None if cell != cell else cell for cell in row])
    return path, {"genes": genes_in}


def write_parquet(rng: random.Random, cohort: Cohort, folder: Path) -> tuple[Path, dict]:
    import pandas as pd

    (header, *rows), genes_in = random_layout(rng, cohort)
    frame = pd.DataFrame(rows, columns=[header[0] or "id", *header[1:]])
    if is_indexed := rng.random() < 0.5:
        frame = frame.set_index(frame.columns[0])
    step = rng.choice([len(frame), len(frame) // 3 + 1])
    for start in range(0, len(frame), step):
        frame[start : start + step].to_parquet(folder / f"part.{start}.parquet", index=is_indexed, row_group_size=50)
    return folder, {"genes": genes_in}


def write_h5ad(rng: random.Random, cohort: Cohort, folder: Path) -> tuple[Path, dict]:
    import anndata
    import pandas as pd
    import scipy.sparse

    layout = rng.choice([np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
    obs, var = (pd.DataFrame(index=pd.Index(names, object)) for names in (cohort.samples, cohort.genes))
    data = anndata.AnnData(layout(cohort.values), obs, var)
    data.write_h5ad(path := folder / "table.h5ad", compression=rng.choice([None, "gzip"]))
    return path, {}


def write_zarr(rng: random.Random, cohort: Cohort, folder: Path) -> tuple[Path, dict]:
    import xarray as xr

    labels = {"sample": np.array(cohort.samples, object), "gene": np.array(cohort.genes, object)}
    data = xr.DataArray(cohort.values, labels, list(labels), name="x").transpose(*rng.sample(list(labels), 2))
    data.encoding = {"chunks": [size // 2 + 1 for size in data.shape], "_FillValue": rng.choice([np.nan, -999.0])}
    data.to_zarr(path := folder / "table.zarr", zarr_format=rng.choice([2, 3]), consolidated=False)
    return path, {}


def tab_lines(names: list[str], values: np.ndarray, missing: str, *between: str) -> list[str]:
    """A line for each name, with its row of values. A name that holds a quote is quoted."""
    names = ['"' + name.replace('"', '""') + '"' if '"' in name else name for name in names]
    rows = ([missing if value != value else repr(value) for value in row] for row in values.tolist())
    return ["\t".join([name, *between, *row]) for name, row in zip(names, rows, strict=True)]


def save_lines(rng: random.Random, lines: list[str], folder: Path) -> tuple[Path, dict]:
    ending, compression = rng.choice(["\n", "\r\n"]), rng.choice(["", "", "", ".gz"])
    (path := folder / f"table{compression}").write_bytes(
        COMPRESSORS[compression]((ending.join(lines) + ending).encode())
    )
    return path, {}


def write_geo(rng: random.Random, cohort: Cohort, folder: Path) -> tuple[Path, dict]:
    ages = "".join(f'\t"age: {rng.randint(20, 80)}"' for _ in cohort.samples)
    header = "\t".join(f'"{name}"' for name in ["ID_REF", *cohort.samples])
    top = ['!Series_title\t"Invented"', f"!Sample_characteristics_ch1{ages}", "!series_matrix_table_begin", header]
    body = tab_lines(cohort.genes, cohort.values.T, rng.choice(["null", ""]))
    return save_lines(rng, [*top, *body, "!series_matrix_table_end"], folder)


def write_soft(rng: random.Random, cohort: Cohort, folder: Path) -> tuple[Path, dict]:
    lines = ["^SERIES = GSE0", *(f"!Series_sample_id = {name}" for name in cohort.samples)]
    for name, values in zip(cohort.samples, cohort.values, strict=True):
        lines += [f"^SAMPLE = {name}", "!Sample_platform_id = GPL0", "!sample_table_begin", "ID_REF\tVALUE"]
        # SOFT has no quoting.
        lines += [
            f"{gene}\t{value}".replace("\tnan", "\tnull") for gene, value in zip(cohort.genes, values, strict=True)
        ]
        lines.append("!sample_table_end")
    return save_lines(rng, lines, folder)


def write_gct(rng: random.Random, cohort: Cohort, folder: Path) -> tuple[Path, dict]:
    sizes, header = f"{len(cohort.genes)}\t{len(cohort.samples)}", "\t".join(["Name", "Description", *cohort.samples])
    fields = "\t".join(["batch", "na", *(rng.choice("AB") for _ in cohort.samples)])
    top = rng.choice([["#1.2", sizes, header], ["#1.3", f"{sizes}\t1\t1", header, fields]])
    return save_lines(rng, [*top, *tab_lines(cohort.genes, cohort.values.T, "NA", "na")], folder)


WRITERS = {
    "text": write_text,
    "matrix_market": write_matrix_market,
    "geo": write_geo,
    "soft": write_soft,
    "gct": write_gct,
    "xlsx": write_xlsx,
    "parquet": write_parquet,
    "h5ad": write_h5ad,
    "zarr": write_zarr,
}
FUZZED = ["text", "matrix_market", "geo", "soft", "gct"]
"""The formats whose parsers are fabdask's own."""
INSERTIONS = [
    *(bytes([byte]) for byte in b'",;\t |\n\r#%.-e0\x00\xff'),
    b"NA",
    b"1e999",
    b"9" * 5000,
    b'""',
    b"\xd9\xa3",
]


def damage_file(rng: random.Random, path: Path, damage: str) -> None:
    """Cut a file short, or change it in one place."""
    content = path.read_bytes()
    place = rng.randrange(len(content))
    if damage == "cut":
        path.write_bytes(content[: rng.choice([place, len(content) - rng.randint(1, 6)])])
    else:
        place = rng.choice([place, place % 120])
        path.write_bytes(content[:place] + rng.choice([b"", *INSERTIONS]) + content[place + rng.randint(0, 1) :])


def check(seed: int, kind: str, folder: Path, damage: str = "whole") -> str:
    """Write and read one case. Return "refused", "equal" or "changed", and raise AssertionError for a misread.

    A whole file must read back equal, but for rows or columns that a warning names as left out. In a cut file no
    value may differ without a warning, and in a mutated one only those of a single row or column.
    """
    rng = random.Random(f"{kind} {seed}")
    cohort = random_cohort(rng)
    path, options = WRITERS[kind](rng, cohort, folder)
    if damage != "whole":
        files = [one for one in (path, path, *sorted(folder.rglob("*"))) if one.is_file()]
        damage_file(rng, rng.choice(files), damage)
    try:
        source = read_expression(path, ReadOptions(**options))
        values = source.matrix.read(slice(None))
    except InputError as error:
        assert re.search(r"\. .*\.$", str(error), re.DOTALL), f"no remedy is given: {error}"  # noqa: PT017
        return "refused"
    notes = " ".join(source.notes)
    shared = []
    for found, written in ((source.samples, cohort.samples), (source.genes, cohort.genes)):
        if damage == "whole":
            assert found == [name for name in written if name in found], f"other names: {found[:5]}"
            assert len(found) == len(written) or "left out" in notes or "set aside" in notes, f"names are lost: {notes}"
        names = [name for name in written if name in found]
        shared.append(([found.index(name) for name in names], [written.index(name) for name in names]))
    here, there = (np.ix_(*places) for places in zip(*shared, strict=True))
    # XlsxWriter keeps 16 digits.
    wrong = ~np.isclose(values[here], cohort.values[there], rtol=1e-15 * (kind == "xlsx"), atol=0, equal_nan=True)
    if damage == "mutated":
        assert wrong.sum() <= 2 or 1 in (wrong.any(axis=0).sum(), wrong.any(axis=1).sum()), "values have moved"
    else:
        assert wrong.sum() <= ("without a line break" in notes), f"{wrong.sum()} values are wrong"
    return "equal" if wrong.shape == cohort.values.shape and not wrong.any() else "changed"


def main() -> int:
    import resource

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=60, help="Stop after this much CPU time.")
    parser.add_argument("--first", type=int, default=0, help="The first seed.")
    parser.add_argument("--cases", type=int, help="Stop after this many seeds.")
    parser.add_argument("--formats", nargs="+", default=FUZZED, choices=WRITERS)
    parser.add_argument("--keep", type=Path, help="A folder for the files of each finding.")
    arguments = parser.parse_args()

    def hang(*_):
        raise RuntimeWarning("one case took more than 60 seconds")  # The readers catch no Warning.

    resource.setrlimit(resource.RLIMIT_DATA, (4 * 2**30, resource.getrlimit(resource.RLIMIT_DATA)[1]))
    signal.signal(signal.SIGALRM, hang)
    warnings.simplefilter("error")
    outcomes, seeds = Counter(), itertools.islice(itertools.count(arguments.first), arguments.cases)
    for seed in itertools.takewhile(lambda _: time.process_time() < arguments.seconds, seeds):
        for kind, damage in itertools.product(arguments.formats, ["whole", "cut", "mutated"]):
            with tempfile.TemporaryDirectory() as folder:
                signal.alarm(60)
                try:
                    outcomes[kind, damage, check(seed, kind, Path(folder), damage)] += 1
                except Exception as error:
                    outcomes[kind, damage, "FINDING"] += 1
                    print(f"seed {seed}, {kind}, {damage}: {type(error).__name__}: {str(error)[:200]}")
                    if arguments.keep:
                        shutil.copytree(folder, arguments.keep / f"{seed}-{kind}-{damage}", dirs_exist_ok=True)
                signal.alarm(0)
    for key, count in sorted(outcomes.items()):
        print(f"{count:7,}", *key)
    return any(outcome == "FINDING" for _, _, outcome in outcomes)


if __name__ == "__main__":
    sys.exit(main())
