"""Numbers and users' names, as a reader should see them."""

from __future__ import annotations

import decimal
import math
import unicodedata
from collections.abc import Callable, Sequence

_INVISIBLE = {"Cc", "Cf", "Cs", "Zl", "Zp"}


def visible(text: str, can_show: Callable[[str], bool] = bool) -> str:
    """With an escape for each character that cannot be shown, or that would hide or reorder the text around it."""
    return "".join(
        letter if unicodedata.category(letter) not in _INVISIBLE and can_show(letter) else ascii(letter)[1:-1]
        for letter in text
    )


def counted(number: int, noun: str, plural: str | None = None) -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def percent(share: float) -> str:
    """Never 0% or 100% unless it is so."""
    if 0 < share < 0.001:
        return "under 0.1%"
    if 0.999 < share < 1:
        return "over 99.9%"
    return f"{share:.1%}" if 0 < share < 0.1 or 0.99 < share < 1 else f"{share:.0%}"


def probability(log10: float) -> str:
    """A p-value from its logarithm, so that one below the smallest float still shows."""
    if log10 >= -3:
        return f"{10**log10:#.3g}"
    exponent = math.floor(log10)
    digits = round(10 ** (log10 - exponent), 1)
    return f"{digits:.1f}e{exponent}" if digits < 10 else f"1.0e{exponent + 1}"


def q_value(q: float) -> str:
    """Rounded up, so that a pair that just misses a level does not seem to reach it."""
    if q < 1e-300:
        return "<1e-300"
    rounded = decimal.Context(3 if q >= 0.001 else 2, decimal.ROUND_CEILING).create_decimal(f"{q:.12e}")
    return probability(math.log10(rounded))


def short_q(q: float) -> str:
    """To one digit, and rounded up too."""
    rounded = decimal.Context(1, decimal.ROUND_CEILING).create_decimal(f"{max(q, 1e-99):.12e}")
    return f"{rounded:f}" if rounded >= decimal.Decimal("0.001") else "<" * bool(q < 1e-99) + f"{rounded:e}"


def listed(items: Sequence[str]) -> str:
    """As in a sentence: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
