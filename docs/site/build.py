"""Build the manual as a site: python docs/site/build.py FOLDER

The repository's pages are plain Markdown, and know nothing of Sphinx. This script copies them and the notebooks to
FOLDER/pages, adds a page for each public name and each command, and has Sphinx turn them into FOLDER/site. The tables
of docs/index.md decide which pages there are, and their order.
"""

import inspect
import os
import re
import shutil
import sys
from collections.abc import Iterable
from pathlib import Path

import click
import nbformat
from sphinx.cmd.build import build_main

import fabdask
from fabdask._cli.main import cli
from fabdask._messages import on_command_line

HERE = Path(__file__).resolve().parent
DOCS, ROOT = HERE.parent, HERE.parents[1]
INDEX = DOCS / "index.md"
# A block of code is matched too, and first, so that nothing in it is taken for a link.
LINK = re.compile(r"(?s:^```.*?^```)|\]\((?!\w+:|#)(?P<path>[^)#\s]+)(?P<anchor>#[^)]*)?\)", re.MULTILINE)


def place_on_site(file: Path) -> Path:
    """The folder docs is the top of the site. Other files keep their path in the repository."""
    return file.relative_to(DOCS if file.is_relative_to(DOCS) else ROOT)


def write(file: Path, text: str) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text, "utf-8")


def toctree(entries: Iterable[str], caption: str = "") -> str:
    """A list of pages for the site's sidebar."""
    lines = ["```{toctree}", ":hidden:", *([f":caption: {caption}"] if caption else []), "", *entries, "```"]
    return "\n" + "\n".join(lines) + "\n"


def with_site_links(text: str, page: Path, pages: Path) -> str:
    """Point a page's links at the site's copies, and copy the images and other files that they name."""

    def replace(link: re.Match[str]) -> str:
        if not link["path"]:
            return link[0]
        target = (page.parent / link["path"]).resolve()
        if not target.exists():
            return link[0]  # Sphinx reports it.
        if target.is_dir() or target == ROOT / "README.md":  # The site has no page for these, so the index stands in.
            return f"]({Path(os.path.relpath('index.md', place_on_site(page).parent)).as_posix()})"
        place = place_on_site(target)
        if target.suffix not in (".md", ".ipynb"):
            (pages / place).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(target, pages / place)
        return f"]({Path(os.path.relpath(place, place_on_site(page).parent)).as_posix()}{link['anchor'] or ''})"

    return LINK.sub(replace, text)


def copy_page(page: Path, pages: Path) -> None:
    if page.suffix == ".ipynb":
        notebook = nbformat.read(page, 4)
        for cell in notebook.cells:
            if cell.cell_type == "markdown":
                cell.source = with_site_links(cell.source, page, pages)
        text = nbformat.writes(notebook)
    else:
        text = with_site_links(page.read_text("utf-8"), page, pages)
    write(pages / place_on_site(page), text)


def copy_manual(pages: Path) -> None:
    """Copy the index and every page that it lists. Each of its sections becomes a section of the sidebar."""
    text = INDEX.read_text("utf-8")
    sidebar = ""
    for caption, section in re.findall(r"(?ms)^## (.*?)$(.*?)(?=^## |\Z)", text):
        listed = {title: (DOCS / path).resolve() for title, path in re.findall(r"(?m)^\| \[(.*?)\]\((.*?)\)", section)}
        for page in listed.values():
            copy_page(page, pages)
        sidebar += toctree((f"{title} <{place_on_site(page).as_posix()}>" for title, page in listed.items()), caption)
    write(pages / "index.md", with_site_links(text, INDEX, pages) + sidebar)


def link_overview(overview: Path, prefix: str, names: Iterable[str]) -> None:
    """Link each row of an overview's tables to the page about its name, and list those pages in the sidebar."""
    text = overview.read_text("utf-8")
    entries = []
    for name in names:
        entry = f"{overview.stem}/{name}.md"
        text = re.sub(rf"(?m)^\| (`{prefix}{name}\b[^`]*`)", rf"| [\1]({entry})", text)
        entries.append(f"{name} <{entry}>")
    write(overview, text + toctree(entries))


def add_api_pages(pages: Path) -> None:
    """A page for each public name, from its docstring."""
    names = sorted(set(fabdask.__all__) - {"__version__"}, key=lambda name: (name[0].isupper(), name))
    for name in names:
        value = getattr(fabdask, name)
        if inspect.ismodule(value):
            directive = f".. automodule:: fabdask.{name}\n   :members:"
        elif inspect.isclass(value):  # fabdask makes these objects, so the arguments of their constructors are hidden.
            directive = f".. autoclass:: fabdask.{name}()\n   :members:"
        else:
            directive = f".. autofunction:: fabdask.{name}"
        write(pages / f"reference/api/{name}.md", f"# fabdask.{name}\n\n```{{eval-rst}}\n{directive}\n```\n")
    link_overview(pages / "reference/api.md", "", names)


def as_markdown(text: str) -> str:
    """One paragraph of help, with its flags as code, and with nothing else taken for markup."""
    pieces = re.split(r"(`[^`]*`|(?<![\w-])--[a-z][\w-]*)", " ".join(text.split()))
    pieces[::2] = [re.sub(r"([\\*_<>\[\]$|])", r"\\\1", piece) for piece in pieces[::2]]
    pieces[1::2] = [f"`{piece.strip('`')}`" for piece in pieces[1::2]]
    return "".join(pieces)


class MarkdownHelp(click.HelpFormatter):
    """Receives what `--help` would print, and writes it as Markdown. So the flags keep their groups and order."""

    def write_usage(self, prog: str, args: str = "", prefix: str | None = None) -> None:
        self.write(f"```text\n{prog} {args}\n```\n\n")

    def write_heading(self, heading: str) -> None:
        self.write(f"## {heading}\n\n")

    def write_text(self, text: str) -> None:
        for paragraph in text.split("\n\n"):
            if paragraph.lstrip(" \n").startswith("\b"):  # Click's mark for lines that must stay as they are.
                lines = inspect.cleandoc(paragraph.replace("\b", ""))
                self.write(f"```text\n{lines}\n```\n\n")
            else:
                self.write(f"{as_markdown(paragraph)}\n\n")

    def write_dl(self, rows: Iterable[tuple[str, str]], col_max: int = 30, col_spacing: int = 2) -> None:
        for flag, description in rows:
            self.write(f"`{flag}`\n: {as_markdown(description)}\n\n")


def add_command_pages(pages: Path) -> None:
    """A page for each command, from its help."""
    with click.Context(cli, info_name="fabdask") as parent, on_command_line():
        names = cli.list_commands(parent)
        for name in names:
            command, formatter = cli.get_command(parent, name), MarkdownHelp()
            command.format_help(click.Context(command, parent, name), formatter)
            write(pages / f"reference/cli/{name}.md", f"# fabdask {name}\n\n{formatter.getvalue()}")
    link_overview(pages / "reference/cli.md", "fabdask ", names)


def build(folder: Path) -> int:
    """Returns Sphinx's exit status, which is not 0 if there was a warning."""
    pages, site, cache = folder / "pages", folder / "site", folder / "doctrees"
    for old in (pages, site, cache):  # Sphinx would keep removed pages, and would not repeat its warnings.
        shutil.rmtree(old, ignore_errors=True)
    copy_manual(pages)
    add_api_pages(pages)
    add_command_pages(pages)
    options = ["--quiet", "--fail-on-warning", "--conf-dir", str(HERE), "--doctree-dir", str(cache)]
    status = build_main([*options, str(pages), str(site)])
    if status == 0:
        print(f"Open {site / 'index.html'} in a browser.")
    return status


if __name__ == "__main__":
    sys.exit(build(Path(sys.argv[1])) if len(sys.argv) == 2 else __doc__)
