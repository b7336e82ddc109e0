"""What a declaration of an option holds, and the checks that follow from it. It needs no NumPy."""

from __future__ import annotations

import functools
import inspect
import textwrap
from collections.abc import Callable
from dataclasses import MISSING, dataclass, field, fields
from enum import Enum
from typing import Any, ParamSpec, TypeVar, get_args

from fabdask._checks import check_choice, check_real, check_switch, check_whole
from fabdask._errors import InputError
from fabdask._messages import as_keywords, flag

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")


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
    """Those of some options that belong to one of their base classes."""
    return kind(**{each.name: getattr(options, each.name) for each in fields(kind)})  # type: ignore[arg-type]


def takes(kind: Callable[P, T]) -> Callable[[Callable[[T], R]], Callable[P, R]]:
    """Give a function of one object of options the signature of that class, and their help at `{options}`."""

    def decorate(function: Callable[[T], R]) -> Callable[P, R]:
        signature = inspect.signature(kind).replace(return_annotation=inspect.signature(function).return_annotation)

        @functools.wraps(function, assigned=("__module__", "__name__", "__qualname__"))
        def call(*args: P.args, **keywords: P.kwargs) -> R:
            try:
                signature.bind(*args, **keywords)
            except TypeError as error:
                raise TypeError(f"{function.__name__}() {error}") from None
            return function(kind(*args, **keywords))

        call.__signature__ = signature  # type: ignore[attr-defined]
        call.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{options}", _described(kind))
        return call

    return decorate


def _described(kind: Any) -> str:
    entries = []
    for name, (one, default) in declared(kind).items():
        choices = f" : {{{', '.join(map(repr, one.kind))}}}" if isinstance(one.kind, tuple) else ""
        text = as_keywords(f"{one.help} {one.python}")
        if default is not MISSING:
            entries += [name + choices, textwrap.indent(textwrap.fill(text, 112), "    ")]
    return "\n".join(entries)
