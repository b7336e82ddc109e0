"""What a declaration of an option holds, and the checks that follow from it. It needs no NumPy."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from enum import Enum
from typing import Any, TypeVar, get_args

from fabdask._checks import check_choice, check_real, check_switch, check_whole
from fabdask._errors import InputError
from fabdask._messages import flag

T = TypeVar("T")


class Group(Enum):
    """The user's steps, in the order in which help lists them."""

    COMMON = "Most used"
    READING = "Reading the files"
    SAMPLES = "Choosing and adjusting samples"
    GENES = "Choosing genes"
    VALUES = "Values and the test"
    EXTERNAL = "External cohorts that differ from the tested one"
    KNOWLEDGE = "Prior knowledge"
    METHOD = "Fitting the prior"
    MODULES = "Finding modules"
    JOB = "Jobs and output"
    CLUSTER = "Workers"


class RepeatedFlag(tuple[Any, ...]):
    """The values of a flag that was given more than once."""


@dataclass(frozen=True)
class Option:
    group: Group
    help: str
    """For the command line and the docstring alike. It names other options with `flag`."""
    kind: Any
    """A type; a tuple of choices; "path"; "names"; or None for what only Python can give."""
    low: float = 0
    high: float = 10**9
    repeats: bool = False
    """Whether the flag may be given several times."""
    metavar: str | None = None
    python: str = ""
    """What the docstring adds to the help."""

    def checked(self, name: str, value: Any) -> Any:
        if isinstance(self.kind, tuple):
            return check_choice(name, value, self.kind)
        if self.kind is int:
            return check_whole(name, value, int(self.low), int(self.high))
        if self.kind is float:
            return check_real(name, value, self.low, self.high)
        if self.kind is str and not (isinstance(value, str) and value):
            raise InputError(f"{flag(name)} is {value!r}. Give a name.")
        return check_switch(name, value) if self.kind is bool else value


def option(default: Any, group: Group, help: str, kind: Any, **more: Any) -> Any:
    """A dataclass field that declares an option. For a choice, `kind` is a Literal type."""
    kind = get_args(kind) or kind
    return field(default=default, metadata={"option": Option(group, help, kind, **more)})


def declared(kind: Any) -> dict[str, tuple[Option, Any]]:
    """The options of a class, with their defaults, in the order of their groups."""
    found = [(each.name, each.metadata["option"], each.default) for each in fields(kind) if each.metadata]
    return {name: (one, default) for name, one, default in sorted(found, key=lambda row: [*Group].index(row[1].group))}


def narrowed(options: Any, kind: type[T]) -> T:
    """The part of some options that belongs to one of their base classes."""
    return kind(**{each.name: getattr(options, each.name) for each in fields(kind)})  # type: ignore[arg-type]
