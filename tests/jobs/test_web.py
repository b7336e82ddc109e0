"""Inputs on a web server of the test's own, on loopback, which is overloaded, simple or broken."""

import gc
import gzip
import http.server
import os
import re
import shutil
import threading
from collections import Counter

import anndata
import numpy as np
import pandas as pd
import pytest
import zarr

import fabdask
from fabdask._cli.exit_status import describe
from fabdask._errors import InputError, StorageError
from fabdask._store import retries, web
from fabdask._store.location import Location


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        server, path = self.server, self.server.folder / self.path.partition("?")[0][1:]
        server.seen.append(self)
        verdict = server.verdict(self) or (200 if path.is_file() else 404)
        if verdict not in (200, "cut"):
            return self.answer(verdict, b"Sorry", {"Retry-After": "7"} if verdict == 429 else {})
        content, headers, status = path.read_bytes(), {"ETag": f'"{path.stat().st_mtime_ns}"'}, 200
        if server.kind == "ranges" and (span := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers["Range"] or "")):
            start, size = int(span[1]), len(content)
            content = content[start : int(span[2] or size) + 1]
            status, told = (206, f"{start}-{start + len(content) - 1}") if content else (416, "*")
            headers["Content-Range"] = f"bytes {told}/{size}"
        if server.kind == "compressing":
            content, headers["Content-Encoding"] = gzip.compress(content), "gzip"
        return self.answer(status, content, headers, cut=verdict == "cut")

    def answer(self, status, content, headers, cut=False):
        self.send_response_only(status)
        if self.server.kind != "no length":
            self.send_header("Content-Length", len(content))
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(content[: len(content) // 2] if cut else content)

    def do_HEAD(self):
        self.do_GET()


PRIOR_KINDS = ["ranges", "no ranges", "no length", "compressing"]


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setattr(retries, "RETRY_PAUSES", (0, 0, 0))
    monkeypatch.setattr(web, "_BLOCK_BYTES", 2**12)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.folder, server.kind, server.seen, server.verdict = tmp_path, "ranges", [], lambda request: None
        server.url, server.handle_error = f"http://127.0.0.1:{server.server_port}", lambda *_: None
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def once_each(verdict):
    """Fails the first request for each file, or part of one."""
    met = set()
    return lambda request: None if (key := (request.path, request.headers["Range"])) in met else met.add(key) or verdict


@pytest.fixture
def table(study):
    return pd.read_csv(study.data, index_col=0).iloc[:, :20]


def publish(table, path):
    if path.suffix == ".csv":
        table.to_csv(path)
    elif path.suffix == ".parquet":
        table.to_parquet(path)
    elif path.suffix == ".h5ad":
        anndata.AnnData(table).write_h5ad(path)
    elif path.name == "own.zarr":
        fabdask.ingest(table, path)
    else:
        layout = {"chunks": (10, 20), "shards": (50, 20), "dimension_names": ["sample", "gene"]}
        zarr.create_array(path, data=table.to_numpy(), **layout)


@pytest.mark.parametrize("kind", ["ranges", "no ranges"])
@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.h5ad", "own.zarr", "sharded.zarr"])
def test_an_overloaded_server_is_waited_for_with_or_without_ranges(server, table, tmp_path, name, kind):
    publish(table, tmp_path / name)
    server.kind, server.verdict = kind, once_each(503)
    fabdask.ingest(f"{server.url}/{name}", tmp_path / "copy.zarr", genes="columns")
    np.testing.assert_allclose(zarr.open_array(tmp_path / "copy.zarr" / "expression")[:], table, rtol=1e-14)


@pytest.mark.parametrize("size", [0, 1, 2**12, 50_001])
@pytest.mark.parametrize("kind", PRIOR_KINDS)
def test_any_part_of_a_file_is_read_from_any_server_over_a_line_that_drops(server, tmp_path, kind, size):
    rng = np.random.default_rng(size)
    (tmp_path / "file").write_bytes(content := rng.bytes(size))
    server.kind = kind
    if kind != "no length":  # Then nothing shows that a file was cut short.
        server.verdict = once_each("cut")
    with Location.of(f"{server.url}/file").open() as file:
        for start, length in rng.integers(0, size + 2, (10, 2)).tolist():
            file.seek(start)
            assert file.read(length) == content[start : start + length]
        assert file.seek(0, os.SEEK_END) == size
        file.seek(0)
        assert file.read() == content


def test_no_other_thread_collects_garbage_while_a_read_waits(server, tmp_path):
    """It would deadlock with h5py, which reads under its lock."""
    (tmp_path / "file").write_bytes(bytes(10**5))
    with Location.of(f"{server.url}/file").open() as file:
        collecting = []
        server.verdict = lambda request: collecting.append(gc.isenabled())
        file.read()
    assert set(collecting) == {False}
    assert gc.isenabled()


def test_a_file_that_is_replaced_while_it_is_read_is_refused(server, tmp_path):
    (tmp_path / "file").write_bytes(bytes(10**5))
    with Location.of(f"{server.url}/file").open() as file:
        file.read(10)
        os.utime(tmp_path / "file", (1, 1))
        with pytest.raises(InputError, match="changed while it was read"):
            file.read()


@pytest.mark.parametrize("name", ["a.csv", "a.zarr"])
@pytest.mark.parametrize(
    ("answer", "status", "words", "tries"),
    [
        (503, 7, "several tries.*503", [4]),
        (404, 2, "does not exist|not a Zarr store", [1, 2]),
        (403, 2, "no permission", [1]),
        (400, 2, "answers 400", [1]),
    ],
)
def test_a_refusal_is_told_as_what_it_is(server, name, answer, status, words, tries):
    server.verdict = lambda request: answer
    with pytest.raises((InputError, StorageError), match=words) as caught:
        fabdask.correlation_test(f"{server.url}/{name}?token=SECRET")
    assert describe(caught.value)[0] == status
    assert "SECRET" not in str(caught.value)
    assert max(Counter(request.path for request in server.seen).values()) in tries


def test_headers_are_sent_and_a_pause_that_is_asked_for_is_kept(server, tmp_path, monkeypatch):
    (tmp_path / "file").write_bytes(b"content")
    server.verdict, pauses = once_each(429), []
    monkeypatch.setattr(retries, "time", type("Clock", (), {"sleep": pauses.append}))
    assert Location.of(f"{server.url}/file", {"headers": {"X-Key": "mine"}}).read() == b"content"
    assert pauses == [7]
    assert {request.headers["X-Key"] for request in server.seen} == {"mine"}


def test_a_published_result_opens(server, study, tmp_path):
    shutil.copytree(study.store, tmp_path / "result.zarr")
    server.verdict = once_each(503)
    np.testing.assert_array_equal(fabdask.open_result(f"{server.url}/result.zarr").r, study.expected.r)
