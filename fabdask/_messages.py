"""The parts of messages: counts, lists of names, and options spelled for Python or for the command line.

A message names an option with `flag("transform", "logcpm")`, which marks both spellings in the text. When the message
is shown, `for_user` keeps the one that suits the interface in use. The rest of the text, which may hold the user's own
file and gene names, is never rewritten.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator, Sequence

# Unicode reserves these three code points for a program's internal use, so they occur in no name.
_OPEN, _OR, _CLOSE = "\ufdd0", "\ufdd1", "\ufdd2"
_MARKED = re.compile(f"{_OPEN}([^{_OR}]*){_OR}([^{_CLOSE}]*){_CLOSE}")
_commands_running: list[None] = []


def either(on_command_line: str, in_python: str) -> str:
    """Text that reads differently in the two interfaces."""
    return in_python if on_command_line == in_python else f"{_OPEN}{on_command_line}{_OR}{in_python}{_CLOSE}"


def flag(name: str, value: object = None) -> str:
    """An option in a message: `--transform logcpm` on the command line, and `transform="logcpm"` in Python."""
    dashed = name.replace("_", "-")
    if value is None:
        return either(f"--{dashed}", name)
    if isinstance(value, bool):
        return either(f"--{dashed}" if value else f"--no-{dashed}", f"{name}={value}")
    if isinstance(value, str) and re.fullmatch(r"\w+", value):
        return either(f"--{dashed} {value}", f'{name}="{value}"')
    return either(f"--{dashed} {value!r}", f"{name}={value!r}")


def command(name: str) -> str:
    """A command in a message, or the function that does the same in Python."""
    return either(f"`fabdask {name}`", f"`fabdask.{'correlation_test' if name == 'run' else name}`")


def as_flags(message: str) -> str:
    return _MARKED.sub(r"\1", message)


def as_keywords(message: str) -> str:
    return _MARKED.sub(r"\2", message)


def for_user(message: str) -> str:
    """The message in the spelling of the interface that is in use."""
    return as_flags(message) if _commands_running else as_keywords(message)


@contextlib.contextmanager
def on_command_line() -> Iterator[None]:
    """Within this block, messages name options by their flags."""
    _commands_running.append(None)
    try:
        yield
    finally:
        _commands_running.pop()


def first_few(names: Sequence[str], most: int = 5) -> str:
    """The first few names, and the number of the others."""
    shown = ", ".join(names[:most])
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown


def counted(number: int, noun: str, plural: str | None = None) -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def percent(share: float) -> str:
    """A share as a percentage, which is never rounded to 0% or to 100%."""
    if 0 < share < 0.001:
        return "under 0.1%"
    if 0.999 < share < 1:
        return "over 99.9%"
    return f"{share:.1%}" if 0 < share < 0.1 or 0.99 < share < 1 else f"{share:.0%}"


def listed(items: Sequence[str]) -> str:
    """Items as they are listed in a sentence: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def group_letter(number: int) -> str:
    """The name of one of several groups, which are counted from 0: a to z, and from then on 27, 28 and so on."""
    return chr(ord("a") + number) if number < 26 else str(number + 1)


def printable(text: str) -> str:
    """The text without control characters. Names come from users' files, and must not drive the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "\ufffd", for_user(text))


def in_columns(facts: Sequence[tuple[str, str]]) -> str:
    """Labels and values in two columns. Lines are never wrapped, so that paths can be copied."""
    width = max(len(label) for label, _ in facts)
    return "\n".join(f"{label:<{width}}  {printable(value)}" for label, value in facts)
