"""Messages are written with flags, and respelled with keywords for those who call from Python."""

from __future__ import annotations

import re

_VALUES = "none|log|logcpm|residuals|pearson|spearman|auto|exact|guarded|fisher|pairwise|complete|rows|columns"
_VALUES += "|pooled|external|bootstrap|bh|weighted_bh"
_FLAG = re.compile(rf"(?<![\w-])--([a-z]+(?:-[a-z]+)*)(?![\w-])(?: (?:({_VALUES})\b|(\d+)\b(?![.,]\d)))?")
_SWITCHES = {"overwrite", "details", "adjust_depth", "intercept"}


def spell(name: str, flag: bool = True) -> str:
    """An option as messages write it. Without `flag`, it exists only in Python."""
    return f"{name} (--{name.replace('_', '-')})" if flag else name


def as_keywords(text: str) -> str:
    """`--transform logcpm` becomes `transform="logcpm"`."""

    def respell(found: re.Match[str]) -> str:
        name, word, number = found[1].replace("-", "_"), found[2], found[3]
        if name.removeprefix("no_") in _SWITCHES:
            return f"{name.removeprefix('no_')}={not name.startswith('no_')}" + found[0][found.end(1) - found.start() :]
        return f'{name}="{word}"' if word else f"{name}={number}" if number else name

    return _FLAG.sub(respell, text)
