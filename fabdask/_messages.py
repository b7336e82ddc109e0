"""The parts of messages: lists of names, and options spelled for Python or for the command line."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator, Sequence


def first_few(names: Sequence[str], most: int = 5) -> str:
    """The first few names, for a message."""
    shown = ", ".join(names[:most])
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown


def printable(text: str) -> str:
    """Names come from users' files, and must not drive the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "\ufffd", text)


def in_columns(facts: Sequence[tuple[str, str]]) -> str:
    """Labels and values. Lines are never wrapped, so paths can be copied."""
    width = max(len(label) for label, _ in facts)
    return "\n".join(f"{label:<{width}}  {printable(value)}" for label, value in facts)


_VALUES = "none|log|logcpm|residuals|pearson|spearman|auto|exact|guarded|fisher|pairwise|complete|rows|columns"
_VALUES += "|pooled|external|bootstrap|bh|weighted_bh|raw"
_FLAG = re.compile(
    rf"""(?<![\w/'"-])--([a-z]+(?:-[a-z]+)*)(?![\w-]|\.\w)(?: (?:({_VALUES})\b|(\d+\b(?![.,]\d)|'[^']+'|"[^"]+")))?"""
)
_COMMAND = re.compile(r"`fabdask (run|calibrate|compare|ingest|modules|report|export)`")
_SWITCHES = {"overwrite", "details", "adjust_depth", "intercept", "signed"}
_commands: list[None] = []


@contextlib.contextmanager
def on_command_line() -> Iterator[None]:
    """Within this, messages keep their flags."""
    _commands.append(None)
    try:
        yield
    finally:
        _commands.pop()


def spell(name: str, flag: bool = True) -> str:
    """An option as messages write it. Without `flag`, it exists only in Python."""
    return f"--{name.replace('_', '-')}" if flag else name


def for_user(text: str) -> str:
    """A message, in the spelling of the interface that is in use."""
    return text if _commands else as_keywords(text)


def as_keywords(text: str) -> str:
    """`--transform logcpm` becomes `transform="logcpm"`."""

    def respell(found: re.Match[str]) -> str:
        name, word, literal = found[1].replace("-", "_"), found[2], found[3]
        if name.removeprefix("no_") in _SWITCHES and not text.startswith(" is ", found.end(1)):
            return f"{name.removeprefix('no_')}={not name.startswith('no_')}" + found[0][found.end(1) - found.start() :]
        return f'{name}="{word}"' if word else f"{name}={literal}" if literal else name

    def function(found: re.Match[str]) -> str:
        return f"`fabdask.{'correlation_test' if found[1] == 'run' else found[1]}`"

    return _COMMAND.sub(function, _FLAG.sub(respell, text))
