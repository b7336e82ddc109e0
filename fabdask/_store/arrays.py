"""The Zarr arrays that fabdask writes. They pickle small."""

from __future__ import annotations

import json
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from fabdask._errors import InputError, StoreError
from fabdask._store.chunks import Chunking
from fabdask._store.faults import redact, retrying
from fabdask._store.location import Location


@lru_cache(maxsize=32)
def _open(array: StoredArray, writable: bool) -> Any:
    """Zarr is slow to import, and needed only for what is not one whole chunk."""
    from fabdask._store.zarr_stores import open_array

    return open_array(array.location, writable)


@lru_cache(maxsize=32)
def _chunking(array: StoredArray) -> Chunking | None:
    return Chunking.of(json.loads((array.location / "zarr.json").read()))


@dataclass(frozen=True)
class StoredArray:
    """An array that fabdask wrote. Only one task may write any one chunk, and it writes all of it."""

    location: Location
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    """Tells this array from an earlier one in the same place, for caches."""

    @classmethod
    def create(
        cls,
        location: Location,
        shape: tuple[int, ...],
        chunks: tuple[int, ...],
        dtype: Any,
        dims: Sequence[str] | None = None,
        shuffle: bool | None = True,
        attributes: Mapping[str, Any] | None = None,
    ) -> StoredArray:
        """Write the metadata, leaving any chunks as they are. `shuffle=None` turns compression off."""
        chunks = tuple(max(min(chunk, size), 1) for chunk, size in zip(chunks, shape, strict=True))
        document = Chunking(shape, chunks, "string" if dtype is str else np.dtype(dtype).name, shuffle).metadata()
        document |= {"attributes": dict(attributes or {}), **({"dimension_names": list(dims)} if dims else {})}
        (location / "zarr.json").write(json.dumps(document, indent=2).encode())
        return cls(location)

    @classmethod
    def write(cls, location: Location, values: np.ndarray | Sequence[str], dim: str) -> None:
        """Store a whole vector of numbers or labels."""
        dtype, step = values.dtype if isinstance(values, np.ndarray) else str, 2**20
        array = cls.create(location, (len(values),), (step,), dtype, [dim], shuffle=False)
        for start in range(0, len(values), step):
            array[start : start + step] = np.asarray(values[start : start + step], object if dtype is str else dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        try:
            if (chunking := _chunking(self)) and (chunk := chunking.locate(key)):
                return chunking.decode((self.location / chunk[0]).read(), chunk[1])
            return _open(self, False)[key]
        except InputError:
            raise
        except (FileNotFoundError, ValueError, RuntimeError, KeyError, TypeError) as error:
            raise damaged(self.location, error) from error

    def __setitem__(self, key: Any, values: np.ndarray) -> None:
        try:
            if (chunking := _chunking(self)) and (chunk := chunking.locate(key)):
                (self.location / chunk[0]).write(chunking.encode(np.broadcast_to(values, chunk[1])))
            else:
                retrying(lambda: _open(self, True).__setitem__(key, values), self.location)
        except FileNotFoundError as error:
            raise StoreError(
                f"{self.location} is gone, or a worker cannot see it. Write to a place that all workers share."
            ) from error


def damaged(location: Location, cause: object) -> StoreError:
    return StoreError(
        f"{location} is damaged or incomplete ({redact(str(cause))[:200]}). Run the command that made it again, "
        "which repairs it, or copy it again from its source."
    )


def write_root(location: Location, attributes: Mapping[str, Any], members: Sequence[str] = ()) -> None:
    """Make a folder a Zarr group, with its members' metadata consolidated so that it opens in one request."""
    document: dict[str, Any] = {"zarr_format": 3, "node_type": "group", "attributes": dict(attributes)}
    if members:
        metadata = {name: json.loads((location / name / "zarr.json").read()) for name in members}
        document["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": metadata}
    (location / "zarr.json").write(json.dumps(document, indent=1, allow_nan=False).encode())
