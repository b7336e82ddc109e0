"""What fabdask raises and warns with. Every message names the cause and the remedy."""

import pickle
from typing import Any

from fabdask._messages import as_flags, for_user


class _PortableError(Exception):
    """Reaches the caller from a worker as itself.

    Dask sends an error with its causes, and gives up on all of them if one does not pickle, as some of Zarr's and
    aiohttp's do not. So such a cause is left behind; the message holds what it said.
    """

    def __init__(self, message: str) -> None:
        super().__init__(as_flags(message))
        self.message = message
        """With its options marked, so that the process that shows it can spell them."""

    def __str__(self) -> str:
        return for_user(self.message)

    def __reduce__(self) -> Any:
        for link in ("__cause__", "__context__"):
            try:
                pickle.loads(pickle.dumps(getattr(self, link)))
            except Exception:
                setattr(self, link, None)
        return super().__reduce__()


class InputError(_PortableError, ValueError):
    """A file, an object or a setting cannot be used as given."""


class StoreError(InputError):
    """A store is unfinished, damaged, of another run, or not a fabdask store."""


class BusyError(StoreError):
    """Another run is writing to the store."""


class DiskFullError(_PortableError, OSError):
    """The output does not fit on its disk."""


class StorageError(_PortableError, OSError):
    """A disk, an object store or a web server goes on failing."""


class ClusterError(_PortableError, RuntimeError):
    """The cluster cannot be reached, or keeps losing its workers."""


class FabdaskWarning(UserWarning):
    """Something about the data or the settings that bears on the p-values."""
