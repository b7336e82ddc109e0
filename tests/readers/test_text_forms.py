"""One table, saved in the ways that people and programs save tables."""

import bz2
import gzip
import lzma
import re

import pytest

from fabdask._errors import InputError

BY_GENE = "gene,S1,S2,S3\nTP53,1.5,2000.25,-3\nEGFR,0.5,NA,0.001\nMYC,4,5,6.75\n"
BY_SAMPLE = ",TP53,EGFR,MYC\nS1,1.5,0.5,4\nS2,2000.25,NA,5\nS3,-3,0.001,6.75\n"
CLEAN = ["S1", "S2", "S3"], ["TP53", "EGFR", "MYC"], [[1.5, 0.5, 4], [2000.25, None, 5], [-3, 0.001, 6.75]]


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


def as_r_writes(text):
    header, *rows = (line.split(",") for line in text.splitlines())
    lines = [[f'"{cell}"' for cell in header[1:]]] + [[f'"{row[0]}"', *row[1:]] for row in rows]
    return "".join(" ".join(line) + "\n" for line in lines)


FORMS = {
    "as it is": lambda text: text,
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip in members": lambda text: gzip.compress(text[:20].encode()) + gzip.compress(text[20:].encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "old Mac line ends": lambda text: text.replace("\n", "\r"),
    "mixed line ends": lambda text: text.replace("\n", "\r\n", 2),
    "no last line end": str.rstrip,
    "empty rows": lambda text: text.replace("\n", "\n\n  \n,,,\n"),
    "semicolons": lambda text: text.replace(",", ";"),
    "pipes": lambda text: text.replace(",", "|"),
    "write.csv2": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": lambda text: text.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": lambda text: re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', text),
    "write.table": as_r_writes,
    "write.table with decimal commas": lambda text: as_r_writes(text).replace(".", ","),
    "write.table with tabs": lambda text: as_r_writes(text).replace(" ", "\t"),
    "write.table and trailing tabs": lambda text: as_r_writes(text).replace(" ", "\t").replace("\n", "\t\n"),
    "aligned with spaces": each_line(lambda line: "".join(cell.rjust(10) for cell in line.split(","))),
    "all quoted": each_line(lambda line: ",".join(f'"{cell}"' for cell in line.split(","))),
    "padded cells": lambda text: text.replace(",", " , "),
    "trailing separators": each_line(lambda line: line + ",,"),
    "trailing separators below the header": lambda text: text.replace("\n", ",\n").replace(",\n", "\n", 1),
    "empty first column": each_line(lambda line: "," + line),
    "reversed names": each_line(lambda line: ",".join([*line.split(",")[1:], line.split(",")[0] or "sample"])),
    "separator line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "code fence": lambda text: f"```csv\n{text}```\n",
    "title": lambda text: "Expression, normalised\n\n" + text,
    "padded title": lambda text: "Expression,,,\n,,,\n" + text,
    "export details": lambda text: "Exported,2024-01-31\nRows,3\n" + text,
    "comments": lambda text: '# made by a "pipeline\n' * 300 + text + "# end\n",
    "header as a comment": lambda text: "#" + text,
    "group names": lambda text: ",case,case,control\n" + text,
    "unit row": lambda text: text.replace("\n", "\n,TPM,TPM,TPM\n", 1),
    "totals row": lambda text: text + "Total,1,2,3\n",
    "totals column": lambda text: text.replace("\n", ",9\n").replace(",9\n", ",Total\n", 1),
    "remarks column": lambda text: text.replace("\n", ',"fine,\nreally"\n').replace('"fine,\nreally"', "Remarks", 1),
    "thousands marks": lambda text: text.replace("2000.25", '"2,000.25"'),
    "typographic numbers": lambda text: text.replace("-3", "\u22123").replace("1.5", "\uff11.\uff15"),
    "exponents": lambda text: text.replace("0.001", "1E-03").replace("1.5", "+.15e1"),
    "invisible characters": lambda text: text.replace("TP53", "\u200bTP53\0").replace("MYC", "MYC\u00a0"),
}


@pytest.mark.parametrize("text", [BY_GENE, BY_SAMPLE], ids=["genes in rows", "genes in columns"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(read_text, contents, form, text):
    assert contents(read_text(FORMS[form](text))) == CLEAN


@pytest.mark.parametrize("form", ["title", "group names", "unit row", "totals row", "totals column", "remarks column"])
def test_what_is_left_out_is_noted(read_text, form):
    assert read_text(BY_GENE).notes == []
    assert len(read_text(FORMS[form](BY_GENE)).notes) == 1


@pytest.mark.parametrize(
    "above", ["", "Loadings\n\n", "Details,Values\n", "Exported,2024\nRows,2\n\n", "# Source: x\n"]
)
def test_a_table_of_one_column(read_text, contents, above):
    source = read_text(above + "gene,PC1\nTP53,0.5\nMYC,-0.25\nKRAS,1\n", genes="rows")
    assert contents(source) == (["PC1"], ["TP53", "MYC", "KRAS"], [[0.5, -0.25, 1]])


@pytest.mark.parametrize("word", ["", "NA", "na", "NaN", "null", "NULL", "#N/A", "n/a", '"NA"', " NA "])
def test_missing_cells(read_text, contents, word):
    assert contents(read_text(BY_GENE.replace("NA", word))) == CLEAN


def test_names_stay_as_written(read_text):
    source = read_text('"",01003,01005,7\nNA,1.5,2,3\n"a,""b""",4,5,6\n#N/A,7,8,9\n5\'UTR,1,1,2\n', genes="rows")
    assert source.samples == ["01003", "01005", "7"]
    assert source.genes == ["NA", 'a,"b"', "#N/A", "5'UTR"]


def test_accents_are_composed(read_text):
    assert read_text(BY_GENE.replace("S1", "Zoe\u0308")).samples[0] == "Zo\u00eb"


def test_a_code_page_is_named_not_guessed(read_text):
    content = BY_GENE.replace("S2", "M\u00fcller").encode("cp1252")
    with pytest.raises(InputError, match=r"line 1, column 3 .*M\\xfcller.*encoding"):
        read_text(content)
    assert read_text(content, encoding="cp1252").samples[1] == "M\u00fcller"


def test_a_code_page_does_not_matter_outside_the_names(read_text, contents):
    assert contents(read_text(("# 5 \u00b5g\n" + BY_GENE).encode("cp1252"))) == CLEAN


@pytest.mark.parametrize(("separator", "number"), [("\t", "1,234"), (";", "1,234"), (";", "1.234")])
def test_a_mark_that_may_group_thousands_is_not_guessed(read_text, contents, separator, number):
    text = "gene|S1|S2\nTP53|567|{}\nMYC|12|3\n".replace("|", separator).format(number)
    with pytest.raises(InputError, match=r"line 2, column 3 .*thousands.*decimal"):
        read_text(text)
    mark, other = number[1], ",."[number[1] == ","]
    assert contents(read_text(text, decimal=mark))[2][1][0] == 1.234
    assert contents(read_text(text, decimal=other))[2][1][0] == 1234


def test_three_decimals_with_semicolons_are_decimals(read_text, contents):
    assert contents(read_text("gene;S1;S2\nTP53;7,597;7,479\nMYC;5,046;4\n"))[2] == [[7.597, 5.046], [7.479, 4]]


def test_the_separator_can_be_named(read_text, contents):
    assert contents(read_text(BY_GENE.replace(",", ":"), separator=":")) == CLEAN


def test_marks_in_names_do_not_pass_for_the_separator(read_text):
    assert read_text("gene S1 S2\nTP53|7157 1.5 2\nMYC|4609 3 4\n").genes == ["TP53|7157", "MYC|4609"]
    assert read_text("gene,S1,S2\na;b,1.5,2\nc;d,3,4\n").genes == ["a;b", "c;d"]
    assert read_text("gene\tS 1\tS 2\na, b\t1.5\t2\nc, d\t3\t4\n").genes == ["a, b", "c, d"]


@pytest.mark.parametrize(
    ("text", "genes"),
    [
        ("gene|S1|S,2\nMYC|1,5|2,5\nKRAS|3,5|4,5\n", ["MYC", "KRAS"]),
        ("Expression\n\ngene S1 S2\nMYC|4609 1,5 2,5\nKRAS|3845 3,5 4,5\n", ["MYC|4609", "KRAS|3845"]),
        ('gene S1 S2 note\nMYC|4609 1.5 2.5 "a b"\nKRAS|3845 3.5 4.5 "c d"\n', ["MYC|4609", "KRAS|3845"]),
        ("My own data\n\ngene name,S|1,S|2\nMYC 1|2,1.5,2.5\nKRAS 1|3,3.5,4.5\n", ["MYC 1|2", "KRAS 1|3"]),
    ],
)
def test_a_second_mark_in_every_row_is_not_taken_for_the_separator(read_text, contents, text, genes):
    assert contents(read_text(text, genes="rows"))[1:] == (genes, [[1.5, 3.5], [2.5, 4.5]])


def test_a_long_line_of_quoted_decimal_commas_is_split_at_its_spaces(read_text):
    values = " ".join(['"0,1234567890123456789"'] * 100)
    header = " ".join(f"ZNF{number}" for number in range(1, 101))
    source = read_text("\n".join([header, *(f"S{number} {values}" for number in range(4)), ""]))
    assert source.matrix.shape == (4, 100)
