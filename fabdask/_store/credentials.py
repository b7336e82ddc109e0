"""Keep credentials out of messages and of saved pickles, while tasks still take them to the workers."""

from __future__ import annotations

import inspect
import re
import traceback
from collections.abc import Mapping
from typing import Any

_PUBLIC_OPTIONS = ("endpoint_url", "region_name", "profile", "project", "host", "port")
"""Options that say where the storage is. Any other, unless it is a switch, may be a secret."""
_SENDERS = ("distributed.protocol.", "dask.local.", "multiprocessing.", "joblib.externals.loky.", "copy.")
"""Modules that pickle an object only to hand it to another part of the running program."""


def redact(text: str) -> str:
    """Remove user names, passwords and query strings from every URL in `text`."""
    text = re.sub(r"(?<=://)[^\s/@:]*(:[^\s@]*)?@([^\s/?]*@)?", "", text)
    text = re.sub(r"(https?://[^\s?]*)\?[^\s'\"]*", r"\1", text)
    return re.sub(r"(://[^\s?]*)\?[^\s'\"=]*=[^\s'\"]*", r"\1", text)  # Elsewhere a lone ? is part of a name.


class Withheld(dict[str, Any]):
    """What remains of storage options whose credentials were left out of a pickle."""


def for_pickle(options: Mapping[str, Any] | None, url: str = "") -> tuple[Mapping[str, Any] | None, str]:
    """The storage options and the URL to put into the pickle that is being made.

    Dask sends a task with plain pickle, and has no hook that would apply to the user's own computations on a result.
    So only the caller of pickle tells a task from a file. A caller that is not known gets no credentials.
    """
    public = _public(options or {})
    if public == (options or {}) and redact(url) == url:
        return options, url
    modules = (f"{frame.f_globals.get('__name__')}." for frame, _ in traceback.walk_stack(inspect.currentframe()))
    caller = next((name for name in modules if not re.match(r"fabdask\.|(.*\.)?cloudpickle\.", name)), "")
    return (options, url) if caller.startswith(_SENDERS) else (Withheld(public), redact(url))


def _public(options: Mapping[str, Any]) -> dict[str, Any]:
    public: dict[str, Any] = {}
    for name, value in options.items():
        if isinstance(value, Mapping):
            if _public(value) or not value:  # An emptied mapping could be taken for faulty credentials.
                public[name] = _public(value)
        elif value is None or isinstance(value, bool) or name in _PUBLIC_OPTIONS:
            public[name] = redact(value) if isinstance(value, str) else value
    return public
