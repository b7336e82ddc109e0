"""Inputs on a web server of the test's own, on loopback, which is overloaded, simple or broken."""

import gc
import gzip
import http.server
import os
import pickle
import re
import shutil
import socket
import threading
import warnings
import zipfile
from collections import Counter
from urllib.parse import quote, unquote, urlsplit

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
import zarr
from jobs.s3_server import environment_for

import fabdask
from fabdask._cli.exit_status import describe
from fabdask._errors import FabdaskWarning, InputError, StorageError
from fabdask._io.expression import read_expression
from fabdask._io.open_file import open_input
from fabdask._io.options import ReadOptions
from fabdask._store import retries, web
from fabdask._store.location import Location


class Handler(http.server.BaseHTTPRequestHandler):
    """Serves a folder. It answers requests for whole URLs too, and so can stand in for a proxy."""

    def do_GET(self):
        server, path = self.server, self.server.folder / unquote(urlsplit(self.path).path)[1:]
        server.seen.append(self)
        if server.lists_folders and path.is_dir():
            names = ["../", "?C=N;O=D", *(quote(one.name) + "/" * one.is_dir() for one in path.iterdir())]
            page = "<html>" + "".join(f'<a href="{name}">link</a>' for name in names)
            return self.answer(200, page.encode(), {"Content-Type": "text/html"})
        verdict = server.verdict(self) or (200 if path.is_file() else server.status_of_absent)
        if isinstance(verdict, tuple):
            return self.answer(*verdict)
        if verdict not in (200, "cut"):
            return self.answer(verdict, b"Sorry", {"Retry-After": "7"} if verdict == 429 else {})
        content, headers, status = path.read_bytes(), {"ETag": f'"{path.stat().st_mtime_ns}"'}, 200
        if server.kind == "ranges of gzip":  # Two members, as bgzip writes them.
            content = gzip.compress(content[:100], mtime=0) + gzip.compress(content[100:], mtime=0)
        span = re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers["Range"] or "")
        if span and server.kind.startswith("ranges"):
            size = len(content)
            start, last = (int(span[1]), int(span[2] or size)) if span[1] else (max(size - int(span[2]), 0), size)
            content = content[start : last + 1][: 1000 if server.kind == "ranges up to a limit" else None]
            status, told = (206, f"{start}-{start + len(content) - 1}") if content else (416, "*")
            headers["Content-Range"] = f"bytes {told}/{size}"
        if server.kind in ("compressing", "ranges, each compressed"):
            content = gzip.compress(content)
        if server.kind in ("compressing", "ranges, each compressed", "ranges of gzip"):
            headers["Content-Encoding"] = "gzip"
        return self.answer(status, content, headers, cut=verdict == "cut")

    def log_message(self, *_):
        pass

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


SERVER_KINDS = ["ranges", "no ranges", "no length", "compressing", "ranges of gzip", "ranges, each compressed"]


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setattr(retries, "RETRY_PAUSES", (0, 0, 0))
    monkeypatch.setattr(web, "_BLOCK_BYTES", 2**12)
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.folder, server.kind, server.seen, server.verdict = tmp_path, "ranges", [], lambda request: None
        server.lists_folders, server.status_of_absent = False, 404
        server.url, server.handle_error = f"http://127.0.0.1:{server.server_port}", lambda *_: None
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def once_each(verdict):
    """Fails the first request for each file, or part of one."""
    met = set()
    return lambda request: None if (key := (request.path, request.headers["Range"])) in met else met.add(key) or verdict


@pytest.fixture
def table():
    samples, genes = (pd.Index([f"{kind}{i}" for i in range(n)], object) for kind, n in (("S", 50), ("G", 20)))
    return pd.DataFrame(np.random.default_rng(0).normal(size=(50, 20)), samples, genes)


def read(url, **options):
    return read_expression(url, ReadOptions(genes="columns", **options))


def assert_holds(source, table):
    np.testing.assert_allclose(source.matrix.read(slice(None)), table, rtol=1e-14)
    assert source.genes == list(table.columns) or not source.named_genes


def publish(table, path):
    if path.suffix == ".csv":
        table.to_csv(path)
    elif path.suffix == ".parquet":
        table.to_parquet(path)
    elif path.suffix == ".h5ad":
        anndata.AnnData(table).write_h5ad(path)
    elif path.name == "tenx":
        path.mkdir()
        scipy.io.mmwrite(path / "matrix.mtx", scipy.sparse.coo_array(table.to_numpy().T))
        (path / "features.tsv").write_text("\n".join(table.columns))
        (path / "barcodes.tsv").write_text("\n".join(table.index))
    elif path.name.startswith(("anndata", "xarray")):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if path.name.startswith("anndata"):
                anndata.AnnData(table, layers={"copy": table}).write_zarr(path)
            else:
                data = xr.DataArray(table, dims=["sample", "gene"], name="log counts")
                data.to_zarr(path, zarr_format=3 if "3" in path.name else 2, consolidated="bare" not in path.name)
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
@pytest.mark.parametrize("kind", SERVER_KINDS)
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
    files = [request.path for request in server.seen if "/?" not in request.path]  # Each format asks for a listing.
    assert max(Counter(files).values()) in tries


def test_headers_are_sent_and_a_pause_that_is_asked_for_is_kept(server, tmp_path, monkeypatch):
    (tmp_path / "file").write_bytes(b"content")
    server.verdict, pauses = once_each(429), []
    monkeypatch.setattr(retries, "time", type("Clock", (), {"sleep": pauses.append}))
    assert Location.of(f"{server.url}/file", {"headers": {"X-Key": "mine"}}).read() == b"content"
    assert pauses == [7]
    assert {request.headers["X-Key"] for request in server.seen} == {"mine"}


def test_a_signed_url_that_has_expired_is_named(server):
    server.verdict = lambda request: (403, b"<Code>AccessDenied</Code><Message>Request has expired</Message>", {})
    with pytest.raises(InputError, match=r"signature has expired.* Get a new URL"):
        fabdask.open_result(f"{server.url}/result.zarr?signature=abc")


@pytest.mark.parametrize("refusal", [401, 404])
def test_a_pickled_result_leaves_out_the_token_of_its_url(server, study, tmp_path, refusal):
    shutil.copytree(study.store, tmp_path / "result.zarr")
    server.verdict = lambda request: None if request.path.endswith("?token=SECRET") else refusal
    saved = pickle.dumps(fabdask.open_result(f"{server.url}/result.zarr?token=SECRET"))
    assert b"SECRET" not in saved
    with pytest.raises(InputError, match="not kept in a pickle"):
        pickle.loads(saved).r.compute()


def test_a_published_result_opens(server, study, tmp_path):
    shutil.copytree(study.store, tmp_path / "result.zarr")
    server.verdict = once_each(503)
    np.testing.assert_array_equal(fabdask.open_result(f"{server.url}/result.zarr").r, study.expected.r)


@pytest.mark.parametrize("kind", ["ranges of gzip", "ranges, each compressed", "ranges up to a limit"])
@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.h5ad", "sharded.zarr"])
def test_a_range_that_is_compressed_or_shortened_is_not_taken_for_the_file(server, table, tmp_path, name, kind):
    publish(table, tmp_path / name)
    server.kind = kind
    assert_holds(read(f"{server.url}/{name}"), table)


def test_a_compressed_response_that_is_cut_or_of_another_kind_is_refused(server, table):
    content = gzip.compress(table.to_csv().encode())
    server.kind, server.verdict = "no length", lambda request: (200, content[:-500], {"Content-Encoding": "gzip"})
    with pytest.raises(StorageError, match="incomplete gzip"):
        read(f"{server.url}/a.csv")
    server.verdict = lambda request: (200, content, {"Content-Encoding": "br"})
    with pytest.raises(InputError, match=r"compressed with br.*Download it"):
        read(f"{server.url}/a.csv")


def test_a_download_of_unknown_length_is_warned_of_unless_it_checks_itself(server, table, tmp_path):
    for name in ("a.csv", "a.csv.gz"):
        table.to_csv(tmp_path / name)
    assert read(f"{server.url}/a.csv").notes == []
    server.kind = "no length"
    assert read(f"{server.url}/a.csv.gz").notes == []
    (note,) = read(f"{server.url}/a.csv").notes
    assert "no length for a.csv" in note
    with pytest.warns(FabdaskWarning, match="no length"), open_input(Location.of(f"{server.url}/a.csv"), ReadOptions()):
        pass  # The readers of sample tables and gene sets open their files in this way.


FOLDERS = ["own.zarr", "sharded.zarr", "anndata.zarr", "xarray2.zarr", "xarray3.zarr", "xarray2", "tenx"]


@pytest.mark.parametrize("name", ["a.csv", "tenx/matrix.mtx", "own.zarr/", *FOLDERS[1:]])
def test_a_signed_url_on_a_server_that_forbids_what_is_absent(server, table, tmp_path, name):
    publish(table, tmp_path / name.partition("/")[0])
    query = "?credential=key%2F2024%2fs3&name=a%20b%2Bc%7E&signature=abc/"
    server.status_of_absent = 403
    server.verdict = lambda request: None if request.path.endswith(query) else 400
    source = read(f"{server.url}/{name}{query}")
    assert_holds(source, table)
    assert source.named_genes == (name != "sharded.zarr")


def test_a_redirect_is_followed_as_it_is_written(server, table, tmp_path):
    publish(table, tmp_path / "my data.csv")
    redirect = 302, b"", {"Location": "/my data.csv?key=a%2Fb"}
    server.verdict = lambda request: redirect if request.path == "/download" else None
    assert_holds(read(f"{server.url}/download"), table)
    assert {request.path for request in server.seen} == {"/download", "/my%20data.csv?key=a%2Fb"}


@pytest.mark.parametrize(
    ("status_of_absent", "name", "forbidden", "words"),
    [
        (403, "xarray2.zarr", "counts/0.0", "chunk 0.0 .* or it was left out for being empty"),
        (404, "xarray2.zarr", "counts/0.0", "no permission"),
        (404, "xarray2.zarr", "counts/.zattrs", "no permission"),
        (404, "tenx", "barcodes.tsv", "no permission"),
    ],
)
def test_what_is_forbidden_is_not_taken_to_be_absent(server, table, tmp_path, status_of_absent, name, forbidden, words):
    publish(table, tmp_path / name)
    server.status_of_absent = status_of_absent
    server.verdict = lambda request: 403 if request.path.endswith(forbidden) else None
    with pytest.raises(InputError, match=words):
        fabdask.ingest(f"{server.url}/{name}", tmp_path / "copy.zarr")


@pytest.mark.parametrize("status_of_absent", [403, 404])
@pytest.mark.parametrize("name", ["xarray2-bare.zarr", "xarray3-bare.zarr"])
def test_a_store_that_needs_a_listing(server, table, tmp_path, name, status_of_absent):
    publish(table, tmp_path / name)
    server.status_of_absent = status_of_absent
    with pytest.raises(InputError, match=r"does not list folders.*consolidate_metadata"):
        read(f"{server.url}/{name}")
    server.lists_folders = True
    assert_holds(read(f"{server.url}/{name}?token=1"), table)


def test_proxy_variables_are_followed(server, table, tmp_path, monkeypatch):
    publish(table, tmp_path / "a.csv")
    monkeypatch.setenv("HTTP_PROXY", server.url)
    assert_holds(read(url := f"{server.url}/a.csv?key=a%2Fb"), table)
    assert {request.path for request in server.seen} == {url}  # Only a proxy is sent the whole URL.
    monkeypatch.setenv("HTTP_PROXY", server.url.replace("http://", "me:word@"))
    assert_holds(read(url), table)
    assert server.seen[-1].headers["Proxy-Authorization"] == "Basic bWU6d29yZA=="
    server.verdict = lambda request: 407 if request.path.startswith("http") else None
    with pytest.raises(InputError, match=r"proxy asks for a user name.*HTTP_PROXY"):
        read(url)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        monkeypatch.setenv("HTTP_PROXY", f"http://127.0.0.1:{silent.getsockname()[1]}")
        with pytest.raises(StorageError, match=r"proxy at 127.0.0.1:\d+ does not answer"):
            read(url)
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        assert_holds(read(url), table)


def test_a_token_is_sent_although_netrc_names_the_server(server, tmp_path, monkeypatch):
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    (tmp_path / "file").write_bytes(b"content")
    (tmp_path / "netrc").write_text("machine 127.0.0.1 login someone password other\n")
    assert Location.of(f"{server.url}/file", {"headers": {"Authorization": "Bearer mine"}}).read() == b"content"
    assert [request.headers["Authorization"] for request in server.seen] == ["Bearer mine"]


@pytest.mark.parametrize(
    ("code", "words"), [("InvalidObjectState", "Glacier.*Restore it"), ("ExpiredToken", "no permission.*ExpiredToken")]
)
def test_an_object_stores_reason_is_passed_on(server, code, words):
    server.verdict = lambda request: (403, f"<Error><Code>{code}</Code></Error>".encode(), {})
    with pytest.raises(InputError, match=words):
        read(f"{server.url}/a.csv")


def test_a_misspelt_storage_option_is_named(server):
    with pytest.raises(InputError, match="'haeders' is not a storage option"):
        read(f"{server.url}/a.csv", storage_options={"haeders": {}})


@pytest.mark.parametrize("place", ["relative", "file URL", "web"])
@pytest.mark.parametrize("name", ["a.csv", "a.h5ad", "own.zarr", "xarray2-bare.zarr", "tenx", "tenx/matrix.mtx"])
def test_one_member_of_an_archive(server, table, tmp_path, monkeypatch, name, place):
    (folder := tmp_path / "members").mkdir()
    publish(table, folder / name.partition("/")[0])
    (folder / "README").write_text("Not the data.")
    with zipfile.ZipFile(path := tmp_path / "my two.zip", "w") as archive:
        for member in filter(lambda member: member.is_file(), folder.rglob("*")):
            archive.write(member, member.relative_to(folder))
    monkeypatch.chdir(tmp_path)
    outer = {"relative": path.name, "file URL": path.as_uri(), "web": f"{server.url}/{path.name}"}[place]
    location = Location.of(f"zip://{name}::{outer}")
    monkeypatch.chdir(folder)  # Workers may start in another folder.
    assert_holds(source := read(location), table)
    assert source.named_genes
    with pytest.raises(InputError, match="does not exist"):
        read(location.with_name("absent.csv"))


def test_file_urls(table, tmp_path):
    for name in ("caf\u00e9 #1.csv", "100%25.csv"):
        publish(table, path := tmp_path / name)
        for url in (path.as_uri(), path.as_uri().replace("file://", "file://localhost"), f"file://{path}"):
            assert Location.of(url).url == str(path)


@pytest.fixture
def bucket(server, tmp_path, monkeypatch):
    """The server as an S3 endpoint that may not be listed, and the options that reach it."""
    pytest.importorskip("s3fs")
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in environment_for(server.url).items():
        monkeypatch.setenv(name, value)
    (tmp_path / "lab").mkdir()
    server.status_of_absent = 403
    return {"anon": True, "endpoint_url": server.url}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.csv", "own.zarr", "anndata.zarr", "xarray2.zarr", "tenx"])
def test_a_bucket_that_may_not_be_listed(bucket, table, tmp_path, name):
    publish(table, tmp_path / "lab" / name)
    assert_holds(source := read(f"s3://lab/{name}", storage_options=bucket), table)
    assert source.named_genes


@pytest.mark.slow
def test_a_bucket_says_why_it_refuses(server, bucket, table, tmp_path):
    publish(table, tmp_path / "lab" / "a.csv")
    with pytest.raises(InputError, match=r"no permission to read s3://lab/b\.csv"):
        read("s3://lab/b.csv", storage_options=bucket)
    with pytest.raises(InputError, match="'regoin' is not a storage option for s3"):
        read("s3://lab/a.csv", storage_options={**bucket, "regoin": "eu"})
    archived = 403, b"<Error><Code>InvalidObjectState</Code><Message>Not valid now</Message></Error>", {}
    server.verdict = lambda request: archived if request.command == "GET" else None
    with pytest.raises(InputError, match=r"Glacier.*Restore it"):
        read("s3://lab/a.csv", storage_options=bucket)
