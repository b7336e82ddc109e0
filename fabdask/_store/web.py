"""Files on web servers, which may be overloaded, ignore Range requests, or not say how long a file is."""

from __future__ import annotations

import contextlib
import errno
import io
import os
import re
import tempfile
from typing import IO, Any

import aiohttp
from fsspec.asyn import sync
from fsspec.implementations.http import HTTPFileSystem

from fabdask._compat import AsyncFileHooks, byte_range
from fabdask._errors import InputError
from fabdask._store.retries import redact

_BLOCK_BYTES = 2**22
_TRANSIENT_STATUSES = (408, 425, 429, 500, 502, 503, 504)
_TIMEOUT = aiohttp.ClientTimeout(total=None, sock_connect=30, sock_read=120)
"""aiohttp's own would end any download after five minutes."""


class _BusyServerError(OSError):
    retry_after = 0


class WebFiles(AsyncFileHooks, HTTPFileSystem):
    """fsspec's own class reports any failure as a missing file, and takes a whole file for the range it asked for."""

    async def request(self, url: str, byte_span: str | None = None) -> aiohttp.ClientResponse:
        """The start of a successful answer, which the caller must release."""
        options = {"timeout": _TIMEOUT} if "timeout" not in self.client_kwargs else {}
        options.update(self.kwargs)
        headers: dict[str, str] = dict(self.kwargs.get("headers", {}))
        if byte_span:  # Ranges of a body that is compressed on the way would not be ranges of the file.
            headers.update({"Range": f"bytes={byte_span}", "Accept-Encoding": "identity"})
        session = await self.set_session()
        try:
            response = await session.get(self.encode_url(url), **{**options, "headers": headers})
        except (aiohttp.ClientSSLError, aiohttp.InvalidURL, aiohttp.ClientResponseError) as error:
            raise InputError(f"Cannot read {redact(url)}: {redact(str(error))}. Check the address.") from None
        if response.status < 300 or (byte_span and response.status == 416):  # A range of an empty file.
            return response
        response.release()
        raise _failure(response, redact(url))

    async def describe_file(self, url: str) -> dict[str, Any]:
        async with await self.request(url, "0-0") as response:
            return {"name": url, "type": "file", "size": _size(response)}

    async def has_file(self, path: str) -> bool:
        with contextlib.suppress(FileNotFoundError):
            return bool(await self.describe_file(path))
        return False

    async def read_range(self, url: str, start: int | None, end: int | None) -> bytes:
        if start is not None and start == end:
            return b""
        byte_span = None if start is None and end is None else await byte_range(self, url, start, end)
        async with await self.request(url, byte_span) as response:
            content = await response.read()
        return {206: content, 416: b""}.get(response.status, content[start:end])

    def open_for_reading(self, path: str) -> WebFile:
        return WebFile(self, path)


def _failure(response: aiohttp.ClientResponse, url: str) -> Exception:
    status = f"the server answers {response.status} {response.reason or ''}".strip()
    if response.status in (404, 410):
        return FileNotFoundError(errno.ENOENT, status, url)
    if response.status in (401, 403, 407):
        return PermissionError(errno.EACCES, status, url)
    if (
        response.status not in _TRANSIENT_STATUSES and response.status < 520
    ):  # Proxies have codes of their own from there on.
        return InputError(f"Cannot read {url}: {status}. Check the address, or download the file and give its path.")
    error, asked = _BusyServerError(status), response.headers.get("Retry-After", "")
    error.retry_after = int(asked) if asked.isdecimal() else 0
    return error


def _size(response: aiohttp.ClientResponse) -> int | None:
    """The length of the whole file, if the answer gives it."""
    if response.status == 200:
        return None if response.headers.get("Content-Encoding", "identity") != "identity" else response.content_length
    found = re.search(r"/(\d+)$", response.headers.get("Content-Range", ""))
    return int(found[1]) if found else None


class WebFile(io.RawIOBase):
    """Read by ranges where the server allows it, and otherwise downloaded, as far as needed, to a temporary file.

    After a read has failed, the same read may be tried again.
    """

    def __init__(self, files: WebFiles, url: str) -> None:
        self._files, self._url, self._position = files, url, 0
        self._version: tuple[int | None, str | None] | None = None
        self._block = 0, b""
        self._copy: IO[bytes] | None = None
        self._download: aiohttp.ClientResponse | None = None
        self._size: int | None = None
        sync(files.loop, self._begin)

    async def _request(self, byte_span: str | None) -> aiohttp.ClientResponse:
        response = await self._files.request(self._url, byte_span)
        version = _size(response), response.headers.get("ETag") or response.headers.get("Last-Modified")
        if any(None not in pair and pair[0] != pair[1] for pair in zip(version, self._version or (), strict=False)):
            response.close()
            raise InputError(f"{redact(self._url)} changed while it was read. Run the same command again.")
        self._version = version
        return response

    async def _begin(self) -> None:
        response = await self._request(f"0-{_BLOCK_BYTES - 1}")
        if response.status == 200:
            self._start_copy(response)
            return
        async with response:
            self._size = 0 if response.status == 416 else _size(response)
            if self._size is None:
                self._start_copy(None)
            elif self._size:
                self._block = 0, await response.read()

    def _start_copy(self, download: aiohttp.ClientResponse | None) -> None:
        self._copy, self._download, self._size = tempfile.TemporaryFile(), download, None  # noqa: SIM115

    async def _fetch(self, start: int) -> None:
        response = await self._request(f"{start}-{start + _BLOCK_BYTES - 1}")
        if response.status == 200:  # Caches serve ranges only of what they hold.
            self._start_copy(response)
            return
        async with response:
            content = await response.read()
        if not content or not response.headers.get("Content-Range", "").startswith(f"bytes {start}-"):
            raise OSError("the server sends another range than the one asked for")
        self._block = start, content

    async def _copy_up_to(self, stop: float) -> None:
        assert self._copy
        while self._size is None and (self._download is None or self._copy.seek(0, os.SEEK_END) < stop):
            if self._download is None:
                self._download = await self._request(None)
                self._copy.truncate(0)
                continue
            try:
                if not self._copy.write(await self._download.content.read(_BLOCK_BYTES)):
                    self._size = self._copy.tell()
            except BaseException:
                await self._close_download()
                raise

    async def _close_download(self) -> None:
        if self._download:
            self._download.close()
        self._download = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END and self._size is None:
            sync(self._files.loop, self._copy_up_to, float("inf"))
        self._position = offset + (0, self._position, self._size or 0)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        view, at = memoryview(buffer).cast("B"), self._position
        if not self._copy and at < (self._size or 0) and not 0 <= at - self._block[0] < len(self._block[1]):
            sync(self._files.loop, self._fetch, at)
        if self._copy:
            sync(self._files.loop, self._copy_up_to, at + len(view))
            self._copy.seek(at)
            content = self._copy.read(len(view))
        else:
            content = self._block[1][at - self._block[0] : at - self._block[0] + len(view)]
        view[: len(content)] = content
        self._position += len(content)
        return len(content)

    def close(self) -> None:
        if self._download:  # The garbage collector may call this in the loop's own thread, so it cannot wait.
            with contextlib.suppress(RuntimeError):
                self._files.loop.call_soon_threadsafe(self._download.close)
        if self._copy:
            self._copy.close()
        super().close()
