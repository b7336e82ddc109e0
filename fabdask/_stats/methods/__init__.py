"""The methods that fit a prior for each pair of a tile. Each is one file with a `Method`, and a line here."""

from __future__ import annotations

from fabdask._options.settings import Settings
from fabdask._stats.methods.bootstrap import Bootstrap
from fabdask._stats.methods.external import External
from fabdask._stats.methods.interface import Method
from fabdask._stats.methods.pooled import Pooled

METHODS: dict[str, type[Method]] = {"pooled": Pooled, "external": External, "bootstrap": Bootstrap}


def method_of(settings: Settings) -> Method:
    return METHODS[settings.method](settings)
