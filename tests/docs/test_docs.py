"""The manual's examples run, its links lead somewhere, and it names the whole interface."""

import gzip
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fabdask
from fabdask._cli.main import cli

ROOT = Path(__file__).resolve().parents[2]
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = [*MANUAL, ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("deploy/**/*.md"))]
REAL = "needs the public data"
ENVIRONMENT = {
    **os.environ,
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    "MPLBACKEND": "agg",
}


def name(page):
    return str(page.relative_to(ROOT))


def blocks(page):
    """The mark, language and code of each example."""
    found = re.findall(
        r"(?:<!-- ([^\n]*) -->\n+)?^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )
    return [block for block in found if block[1] in ("python", "sh", "console")]


def examples(page, mark):
    return [(language, code) for own, language, code in blocks(page) if own == mark]


def pages_with(mark):
    return pytest.mark.parametrize("page", [page for page in MANUAL if examples(page, mark)], ids=name)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", re.sub(r"(?s)```.*?```", "", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs")
    subprocess.run(["fabdask", "simulate", "-o", "study"], cwd=folder, env=ENVIRONMENT, check=True)
    return folder / "study"


def run(examples, folder):
    steps = [
        code if language == "python" else f"__import__('subprocess').run(['sh', '-ec', {code!r}], check=True)"
        for language, code in examples
    ]
    script = [sys.executable, "-W", "error::UserWarning", "-c", "\n".join(steps)]
    done = subprocess.run(script, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pages_with("")
def test_examples_run(page, study, tmp_path):
    shutil.copytree(study, tmp_path / "study")
    run(examples(page, ""), tmp_path)


@pytest.mark.slow
@pages_with(REAL)
def test_examples_on_real_data_run(page, data_dir, tmp_path):
    for path in data_dir.glob("*.csv.gz"):
        shutil.copy(path, tmp_path)
    for ours, published in {"liver_male": "LiverMale3600", "liver_traits": "ClinicalTraits"}.items():
        (tmp_path / f"{published}.csv").write_bytes(gzip.decompress((data_dir / f"{ours}.csv.gz").read_bytes()))
    run(examples(page, REAL), tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_an_example_that_is_not_run_says_why(page):
    for mark, language, code in blocks(page):
        if page not in MANUAL or language == "console" or mark not in ("", REAL):
            assert re.fullmatch(r"not run: .{10,}", mark), code


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize("page", [page for page in PAGES if page.parent != ROOT], ids=name)
def test_a_page_opens_with_the_question_that_it_answers(page):
    title, opening, *_ = page.read_text("utf-8").split("\n\n")
    assert title.startswith("# ")
    assert "?" in opening


def test_the_index_lists_every_page_once():
    index = ROOT / "docs/index.md"
    listed = [
        (index.parent / path).resolve() for path in re.findall(r"(?m)^\| \[.*?\]\((.*?)\)", index.read_text("utf-8"))
    ]
    expected = {*PAGES, *ROOT.glob("notebooks/*.ipynb")} - {index, ROOT / "README.md"}
    assert sorted(map(name, listed)) == sorted(map(name, expected))


def test_the_api_page_has_every_name_and_default():
    page = (ROOT / "docs/reference/api.md").read_text("utf-8")
    assert not [public for public in fabdask.__all__ if f"`{public}" not in page and public != "__version__"]
    for keyword in list(inspect.signature(fabdask.correlation_test).parameters.values())[2:]:
        default = "" if keyword.default is None else f"={keyword.default!r}".replace("'", '"')
        assert f"`{keyword.name}{default}`" in page


def test_the_command_page_has_every_command():
    page = (ROOT / "docs/reference/cli.md").read_text("utf-8")
    assert not [command for command in cli.list_commands(None) if f"| `fabdask {command}" not in page]


def test_the_citation_names_this_version():
    assert f"\nversion: {fabdask.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
