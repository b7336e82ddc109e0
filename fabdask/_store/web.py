"""Read files from web servers, which may be overloaded, ignore Range requests, or not say how long a file is."""

from __future__ import annotations

import contextlib
import errno
import gzip
import html
import io
import os
import re
import shutil
import tempfile
import zlib
from typing import IO, Any
from urllib.parse import quote, unquote, urljoin, urlsplit
from urllib.request import getproxies, proxy_bypass

import aiohttp
from fsspec.asyn import sync
from fsspec.implementations.http import HTTPFileSystem
from yarl import URL

from fabdask._compat import AsyncFileHooks
from fabdask._errors import InputError
from fabdask._store.credentials import redact
from fabdask._store.retries import TRANSIENT_STATUSES

_BLOCK_BYTES = 2**22
_TIMEOUT = aiohttp.ClientTimeout(total=None, sock_connect=30, sock_read=120)
"""aiohttp's default timeout would end any download after five minutes."""
_PROXY_ADVICE = "Check the variables HTTP_PROXY, HTTPS_PROXY and NO_PROXY"


class _BusyServerError(OSError):
    retry_after = 0


def _as_written(url: str) -> URL:
    """Escape only the characters that a URL cannot hold. Rewriting `%2F` as `/` would break a signed URL."""
    parts = urlsplit(url)
    target = re.sub(r"%(?![0-9A-Fa-f]{2})", "%25", parts.path + (f"?{parts.query}" if parts.query else ""))
    server = str(URL(f"{parts.scheme}://{parts.netloc}")).rstrip("/")
    return URL(server + quote(target, safe="%/:=&?+!$,;'@()*[]"), encoded=True)


class _Request(aiohttp.ClientRequest):
    """One request, which may follow a redirect, as it does where a data portal hands out a signed URL.

    The proxy is chosen here because aiohttp's `trust_env` would also send the passwords in ~/.netrc, and would then
    refuse an Authorization header.
    """

    def __init__(self, method: str, url: URL, **keywords: Any) -> None:
        proxy = getproxies().get(url.scheme)
        if proxy and not keywords.get("proxy") and not proxy_bypass(f"{url.host}:{url.port}"):
            keywords["proxy"] = URL(proxy if "://" in proxy else f"http://{proxy}")
        super().__init__(method, _as_written(str(url)), **keywords)


class WebFiles(AsyncFileHooks, HTTPFileSystem):
    """fsspec's own class reports any failure as a missing file, and takes a whole file for the range it asked for.

    `query`, such as "?token=...", is added to every request, so that it follows the keys of a Zarr store.
    """

    def __init__(self, query: str = "", client_kwargs: dict[str, Any] | None = None, **options: Any) -> None:
        defaults = {"timeout": _TIMEOUT, "requote_redirect_url": False, "request_class": _Request}
        # aiohttp would decompress a range as if it were the whole file, and does not notice a cut gzip stream.
        super().__init__(client_kwargs={**defaults, **(client_kwargs or {}), "auto_decompress": False}, **options)
        self.query = query

    async def request(self, url: str, byte_range: str | None = None) -> aiohttp.ClientResponse:
        """Start a GET request and return its successful response, which the caller must release."""
        headers = {**self.kwargs.get("headers", {}), "Accept-Encoding": "identity"}
        if byte_range:
            headers["Range"] = f"bytes={byte_range}"
        session = await self.set_session()
        try:
            response = await session.get(_as_written(url + self.query), **{**self.kwargs, "headers": headers})
        except aiohttp.ClientProxyConnectionError as error:
            raise OSError(f"the proxy at {error.host}:{error.port} does not answer. {_PROXY_ADVICE}") from None
        except aiohttp.ClientHttpProxyError as error:
            raise InputError(f"Cannot read {redact(url)}: the proxy answers {error.status}. {_PROXY_ADVICE}.") from None
        except (aiohttp.ClientSSLError, aiohttp.ClientResponseError, ValueError) as error:
            raise InputError(f"Cannot read {redact(url)}: {redact(str(error))}. Check the address.") from None
        if response.status < 300 or (byte_range and response.status == 416):  # An empty file has no range.
            return response
        async with response:
            raise _failure(response, await response.content.read(4096), redact(url))

    async def describe_file(self, url: str) -> dict[str, Any]:
        """Servers do not tell folders from files, except that they show a folder as a web page."""
        async with await self.request(url, "0-0") as response:
            kind = "directory" if response.content_type == "text/html" else "file"
            return {"name": url, "type": kind, "size": _size(response)}

    async def has_file(self, path: str) -> bool:
        with contextlib.suppress(FileNotFoundError):
            return bool(await self.describe_file(path))
        return False

    def ls(self, url: str, **_: Any) -> list[str]:
        return sync(self.loop, self._list_folder, url)

    async def _list_folder(self, url: str) -> list[str]:
        """Return the files and folders directly inside a folder, from the links on the server's page for it."""
        folder = url.rstrip("/") + "/"
        async with await self.request(folder) as response:
            page = (await _body(response)).decode(errors="replace") if response.content_type == "text/html" else ""
            inside = re.compile(re.escape(unquote(response.url.raw_path.rstrip("/"))) + r"/([^/]+)/?")
        links = map(html.unescape, re.findall(r"""(?i)href=["'](.*?)["']""", page))
        found = (inside.fullmatch(unquote(urlsplit(urljoin(str(response.url), link)).path)) for link in links)
        return sorted({folder + match[1] for match in found if match})

    async def read_range(self, url: str, start: int | None, end: int | None) -> bytes:
        """Return the slice `start:end` of a file. If the server sends anything but that range, the whole is read."""
        if start is not None and start == end:
            return b""
        byte_range = None
        if start is not None and end is None:
            byte_range = f"{start}" if start < 0 else f"{start}-"
        elif start is not None and end is not None and 0 <= start < end:
            byte_range = f"{start}-{end - 1}"
        async with await self.request(url, byte_range) as response:
            if response.status not in (206, 416):
                return (await _body(response))[start:end]
            if not _compression(response) and (size := _size(response)):
                wanted, content = range(size)[start:end], await response.read()
                if _starts_at(response, wanted.start) and len(content) == len(wanted):
                    return content
        async with await self.request(url) as response:
            return (await _body(response))[start:end]

    def open_for_reading(self, path: str) -> Any:
        file = WebFile(self, path)
        if not file.is_compressed:
            return file
        with file, contextlib.ExitStack() as stack:
            copy = stack.enter_context(tempfile.TemporaryFile())
            _decompress(file, copy)
            copy.seek(0)
            stack.pop_all()
        return copy


def _failure(response: aiohttp.ClientResponse, body: bytes, url: str) -> Exception:
    """Return the error for an unsuccessful response. Object stores give their reason as a code in its body."""
    status = f"the server answers {response.status} {response.reason or ''}".strip()
    if code := re.search(rb"<Code>(\w{1,60})</Code>", body):
        status += f", {code[1].decode()}"
    if re.search(rb"<Code>ExpiredToken<|<Message>Request has expired<", body):
        return InputError(f"There is no permission to read {url}: its signature has expired ({status}). Get a new URL.")
    if response.status in (404, 410):
        return FileNotFoundError(errno.ENOENT, status, url)
    if response.status in (401, 403):
        return PermissionError(errno.EACCES, status, url)
    if response.status == 407:
        return InputError(f"Cannot read {url}: the proxy asks for a user name and password. {_PROXY_ADVICE}.")
    if response.status not in TRANSIENT_STATUSES and response.status < 520:  # Proxies use the codes from 520 on.
        return InputError(f"Cannot read {url}: {status}. Check the address, or download the file and give its path.")
    error, seconds = _BusyServerError(status), response.headers.get("Retry-After", "")
    error.retry_after = int(seconds) if seconds.isdecimal() else 0
    return error


def _compression(response: aiohttp.ClientResponse) -> str:
    """Return "gzip" if the server compressed the body, or stores it compressed, and otherwise an empty string."""
    codings = re.findall(r"\b(gzip|deflate|br|zstd|compress)\b", response.headers.get("Content-Encoding", "").lower())
    if codings not in ([], ["gzip"]):
        response.close()
        raise InputError(
            f"The server sends {redact(str(response.url))} compressed with {' and '.join(codings)}, which fabdask "
            "cannot undo. Download it with a browser, and give its path."
        )
    return "".join(codings)


def _decompress(compressed: Any, target: IO[bytes]) -> None:
    try:
        with gzip.open(compressed) as stream:
            shutil.copyfileobj(stream, target)
    except (EOFError, zlib.error) as error:  # As an OSError, it is retried.
        raise OSError(f"the server sends a damaged or incomplete gzip stream ({error})") from None


async def _body(response: aiohttp.ClientResponse) -> bytes:
    if not _compression(response):
        return await response.read()
    _decompress(io.BytesIO(await response.read()), content := io.BytesIO())
    return content.getvalue()


def _size(response: aiohttp.ClientResponse) -> int | None:
    """Return the length of the whole file, if the response gives it."""
    if _compression(response):
        return None
    if response.status == 200:
        return response.content_length
    found = re.search(r"/(\d+)$", response.headers.get("Content-Range", ""))
    return int(found[1]) if found else None


def _starts_at(response: aiohttp.ClientResponse, start: int) -> bool:
    return response.headers.get("Content-Range", "").startswith(f"bytes {start}-")


class WebFile(io.RawIOBase):
    """A file that is read by ranges if the server allows it, and otherwise downloaded to a temporary file as needed.

    It gives the bytes that the server sends, so they are gzip if `is_compressed`. A failed read may be tried again.
    """

    def __init__(self, files: WebFiles, url: str) -> None:
        self._files, self._url, self._position = files, url, 0
        self._version: tuple[int | str | None, ...] = ()
        self._block = 0, b""
        self._copy: IO[bytes] | None = None
        self._download: aiohttp.ClientResponse | None = None
        self._size: int | None = None
        self.is_compressed = self.lacks_length = False
        sync(files.loop, self._begin)

    async def _request(self, byte_range: str | None) -> aiohttp.ClientResponse:
        """Make a request, and refuse the response if it is from another version of the file than the last one."""
        response = await self._files.request(self._url, byte_range)
        headers = response.headers
        version = _size(response), _compression(response), headers.get("ETag") or headers.get("Last-Modified")
        if any(None not in pair and pair[0] != pair[1] for pair in zip(version, self._version, strict=False)):
            response.close()
            raise InputError(f"{redact(self._url)} changed while it was read. Run the same command again.")
        self._version = version
        return response

    async def _begin(self) -> None:
        response = await self._request(f"0-{_BLOCK_BYTES - 1}")
        if response.status != 200:
            async with response:
                self._size = 0 if response.status == 416 else _size(response)
                if self._size and _starts_at(response, 0):
                    self._block = 0, await response.read()
            if self._size is not None:
                return
            # Ranges are of no use without the file's length, or if they are pieces of a compressed stream.
            self._version = ()
            response = await self._request(None)
        self.is_compressed, self.lacks_length = bool(_compression(response)), response.content_length is None
        self._start_copy(response)

    def _start_copy(self, download: aiohttp.ClientResponse) -> None:
        self._copy, self._download, self._size = tempfile.TemporaryFile(), download, None  # noqa: SIM115

    async def _fetch(self, start: int) -> None:
        response = await self._request(f"{start}-{start + _BLOCK_BYTES - 1}")
        if response.status == 200:  # A cache may serve ranges only of the part that it holds.
            self._start_copy(response)
            return
        async with response:
            content = await response.read()
        if not content or not _starts_at(response, start):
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
