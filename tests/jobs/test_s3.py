"""S3 to S3, on a real server (SeaweedFS) that these tests start on loopback. No other endpoint is ever used."""

import copy
import errno
import http.client
import http.server
import itertools
import json
import os
import pickle
import re
import socket
import threading
import uuid
import warnings
from types import SimpleNamespace

import anndata
import cloudpickle
import dask
import pandas as pd
import pytest
from distributed import Client
from jobs.harness import TILE_SIZE, TILES, assert_same, need, need_programs, wait_until
from jobs.s3_server import CREDENTIALS, KEY, SECRET, S3Server, environment_for

import fabdask
from fabdask._engine import standardised_cohorts
from fabdask._errors import InputError, StorageError, StoreError
from fabdask._store.location import Location
from fabdask._store.result import TileStore
from fabdask._store.retries import RETRY_PAUSES


def options_for(port):
    return {"key": KEY, "secret": SECRET, "endpoint_url": f"http://127.0.0.1:{port}"}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    need("s3fs")
    need_programs("weed")
    with S3Server(tmp_path_factory.mktemp("s3")) as server:
        yield server


@pytest.fixture
def s3(server, study, monkeypatch):
    """A new bucket that holds the study."""
    options, plain = options_for(server.port), environment_for(server.endpoint)
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in plain.items():
        monkeypatch.setenv(name, value)
    url = f"s3://test-{uuid.uuid4().hex}"
    files, bucket = Location.of(url, options).filesystem()
    files.mkdir(bucket)
    for path in (study.data, study.external):
        files.pipe_file(f"{bucket}/{path.name}", path.read_bytes())
    return SimpleNamespace(
        url=url,
        port=server.port,
        options=options,
        files=files,
        keyless=plain,
        environment=plain | CREDENTIALS,
    )


@pytest.fixture
def relay(s3):
    """A way to the server that gives the faults which the server itself cannot be made to give.

    `relay.verdict(method, path)` gives a status to answer with, or None to pass the request on.
    """

    class Handler(http.server.BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def forward(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if status := server.verdict(self.command, self.path):
                code = {400: "ExpiredToken", 403: "AccessDenied", 404: "NoSuchBucket", 503: "SlowDown"}[status]
                content = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()
                headers = [("Content-Length", str(len(content)))]
            else:
                connection = http.client.HTTPConnection("127.0.0.1", s3.port)
                connection.request(
                    self.command, self.path, body, {k: v for k, v in self.headers.items() if k != "Expect"}
                )
                answer = connection.getresponse()
                status, headers, content = answer.status, answer.getheaders(), answer.read()
                connection.close()
            self.send_response_only(status)
            for name, value in {**dict(headers), "Connection": "close"}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else content)

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = forward

    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.handle_error = lambda *_: None  # Its clients get killed.
    server.verdict = lambda method, path: None
    server.options = options_for(server.server_port)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def download(s3, folder):
    """The result, on a local disk, where reading all of it is quicker than over S3."""
    s3.files.get(f"{s3.url}/out.zarr/", f"{folder}/", recursive=True)
    return folder


def assert_no_credentials(s3, *texts):
    for content in (*s3.files.cat(s3.files.find(s3.url)).values(), *(text.encode() for text in texts)):
        assert KEY.encode() not in content
        assert SECRET.encode() not in content


def test_s3_to_s3_on_a_separate_cluster_with_a_kill_on_the_way(s3, relay, shell, faults, study, tmp_path):
    home = tmp_path / "client"
    home.mkdir()
    client = {"cwd": home, "env": {**s3.environment, "TMPDIR": str(home)}}
    # No disk is shared: the cluster is denied the client's folder and the study's.
    apart = faults().add(errno.EACCES, f"{re.escape(str(home))}|{re.escape(str(study.data.parent))}", on="open")
    _, address = shell.scheduler(env={**s3.keyless, **apart.environment})
    through_relay = {**s3.environment, **apart.environment, "AWS_ENDPOINT_URL": relay.options["endpoint_url"]}
    for _ in range(2):
        shell.worker(address, env=through_relay)
    shell.fabdask("ingest", f"{s3.url}/data.csv", "--genes", "columns", "-o", f"{s3.url}/data.zarr", **client).ends()

    out, turns, gate = f"{s3.url}/out.zarr", threading.Semaphore(4), threading.Event()

    def hold_the_fifth_record(method, path):
        if method == "PUT" and "/run/tiles/" in path and not gate.is_set() and not turns.acquire(blocking=False):
            gate.wait()
            return 403
        return None

    relay.verdict = hold_the_fifth_record
    inputs = f"{s3.url}/data.zarr", "--external", f"{s3.url}/external.csv", "--external-genes", "columns"
    outputs = "-o", out, "--summary", f"{s3.url}/summary.json"
    command = "run", *inputs, *outputs, "--tile-size", TILE_SIZE, "--scheduler", address
    first = shell.fabdask(*command, **client)
    wait_until(lambda: len(Location.of(f"{out}/run/tiles", s3.options).children()) == 4, "four tiles", first)
    first.kill()
    gate.set()
    with pytest.raises(StoreError, match="unfinished"):
        fabdask.open_result(out, storage_options=s3.options)

    shell.fabdask(*command, **client).ends()
    assert_same(download(s3, tmp_path / "copy.zarr"), study.expected)
    summary = json.loads(s3.files.cat_file(f"{s3.url}/summary.json"))
    assert summary["tiles_reused"] >= 4  # A task of the killed run may still have finished.
    assert summary["tiles_reused"] + summary["tiles_computed"] == TILES
    shell.fabdask("export", out, "-o", f"{s3.url}/edges.csv", **client).ends()
    assert s3.files.cat_file(f"{s3.url}/edges.csv").count(b"\n") == 1 + summary["discoveries"]["fab"]
    assert not apart.struck()
    assert not list(home.iterdir())
    assert_no_credentials(s3, *(job.stdout + job.stderr for job in shell.jobs))


def test_storage_options_reach_the_workers_and_no_log(s3, relay, shell, study, out, monkeypatch):
    monkeypatch.setattr(
        standardised_cohorts, "SMALL", 0
    )  # As with a large cohort, the workers read and standardise it.
    fabdask.ingest(study.data, f"{s3.url}/data.zarr", genes="columns", storage_options=s3.options)
    small = {**study.keywords, "external": None, "tile_size": 40}
    _, address = shell.scheduler(env=s3.keyless)
    shell.worker(address, env=s3.keyless)
    keywords = {**small, "data": f"{s3.url}/data.zarr", "store": f"{s3.url}/out.zarr", "storage_options": relay.options}
    with Client(address) as client:
        relay.verdict = lambda method, path: 403 if method == "PUT" and "/r/c/1/1" in path else None
        with pytest.raises(PermissionError, match=r"AccessDenied.*out\.zarr/r") as caught:
            fabdask.correlation_test(**keywords)
        relay.verdict = lambda method, path: None
        result = fabdask.correlation_test(**keywords)
        own = result.p_fab.compute(), client.submit(lambda sent: sent, result).result().p_fab.compute()
    expected = fabdask.correlation_test(**small)
    assert all(each.equals(expected.p_fab) for each in own)
    assert_same(download(s3, out), expected)
    logs = [job.stderr for job in shell.jobs]
    assert "AccessDenied" in logs[1]
    assert_no_credentials(s3, repr(caught.value), repr(result), str(result.attrs), str(result.encoding), *logs)


def test_throttling_is_waited_out_and_a_lost_object_is_repaired(s3, relay, study, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    refused = set()

    def refuse_each_kind_once(method, path):
        kind = method, re.sub(r"[0-9a-f]{32}|\d", "", path.partition("?")[0])
        return None if kind in refused else refused.add(kind) or 503

    relay.verdict = refuse_each_kind_once
    small = {**study.keywords, "external": None, "tile_size": 80}
    keywords = {**small, "data": f"{s3.url}/data.csv", "store": f"{s3.url}/out.zarr"}
    expected = fabdask.discoveries(fabdask.correlation_test(**small))
    assert fabdask.discoveries(fabdask.correlation_test(**keywords, storage_options=relay.options)).equals(expected)
    assert {"GET", "HEAD", "PUT"} <= {method for method, _ in refused}

    s3.files.rm(f"{s3.url}/out.zarr/r/c/0/0")
    with pytest.raises(StoreError, match="damaged"):
        fabdask.open_result(keywords["store"], storage_options=s3.options).r.compute()
    assert fabdask.discoveries(fabdask.correlation_test(**keywords, storage_options=s3.options)).equals(expected)


def test_a_run_outlasts_a_short_outage_and_resumes_after_a_long_one(s3, server, study, out, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    turns, write, restart = itertools.count(1), TileStore.write, threading.Timer(1, server.start)

    def crash_before_some_tiles(*arguments):
        if (turn := next(turns)) == 3:
            server.stop()
            restart.start()
        elif turn == 7:
            server.stop()
            monkeypatch.setattr("fabdask._store.retries.RETRY_PAUSES", (0,))
        write(*arguments)

    monkeypatch.setattr(TileStore, "write", crash_before_some_tiles)
    keywords = {
        **study.keywords,
        "store": f"{s3.url}/out.zarr",
        "storage_options": {**s3.options, "anon": False},
    }  # A new client.
    try:
        with dask.config.set(scheduler="synchronous"), pytest.raises(StorageError, match="finished work is kept"):
            fabdask.correlation_test(**keywords)
    finally:
        restart.join()
        server.stop()
        server.start()
    assert next(turns) == 8
    monkeypatch.setattr("fabdask._store.retries.RETRY_PAUSES", RETRY_PAUSES)
    fabdask.correlation_test(**keywords)
    assert next(turns) - 9 == TILES - 6  # Only the tiles that were missing have been written.
    assert_same(download(s3, out), study.expected)


def test_a_tile_costs_few_requests(s3, relay, study):
    def requests_of_a_run(tile_size):
        made = []
        relay.verdict = lambda method, path: made.append(method)
        keywords = {**study.keywords, "tile_size": tile_size, "storage_options": relay.options}
        with dask.config.set(scheduler="synchronous"):  # Two threads may each fetch the same metadata.
            fabdask.correlation_test(**keywords, store=f"{s3.url}/{tile_size}.zarr")
        return len(made)

    one_tile, ten_tiles = requests_of_a_run(80), requests_of_a_run(TILE_SIZE)
    assert one_tile <= 90
    # A tile checks its run's claim, and writes four arrays and a record. A block of genes of either cohort is written,
    # read and removed.
    assert ten_tiles - one_tile <= 6 * (TILES - 1) + 3 * 2 * 3


def test_overwrite_removes_only_a_result(s3, study):
    keywords = {**study.keywords, "external": None, "storage_options": s3.options, "overwrite": True}
    for place in (s3.url, f"{s3.url}/data.csv"):
        with pytest.raises(StoreError, match="not a fabdask result"):
            fabdask.correlation_test(**keywords, store=place)
    others = [f"{s3.url}/{name}" for name in ("out.zarr.old/r/c/0/0", "out.zarr/results.txt")]
    s3.files.pipe_file(others[0], b"mine")
    fabdask.correlation_test(**{**keywords, "tile_size": 40}, store=f"{s3.url}/out.zarr")
    s3.files.pipe_file(others[1], b"mine")
    fabdask.correlation_test(**{**keywords, "tile_size": 80}, store=f"{s3.url}/out.zarr")
    assert len(s3.files.find(f"{s3.url}/out.zarr/r/c")) == 1
    assert [s3.files.cat_file(other) for other in others] == [b"mine", b"mine"]


def test_the_place_of_a_deleted_result_can_be_used_again(s3, study):
    store = f"{s3.url}/out.zarr"
    keywords = {**study.keywords, "external": None, "tile_size": 80, "storage_options": s3.options}
    first = fabdask.discoveries(fabdask.correlation_test(**keywords, store=store))
    s3.files.rm(s3.files.find(store))  # The server keeps the empty folders for a while.
    assert fabdask.discoveries(fabdask.correlation_test(**keywords, store=store)).equals(first)


def test_what_stands_in_the_way_is_named(s3, relay, study, monkeypatch):
    def attempt(store, options):
        fabdask.correlation_test(**study.keywords, store=store, storage_options=options)

    relay.verdict = lambda method, path: 404  # SeaweedFS would create the bucket, which Amazon's S3 does not.
    with pytest.raises(InputError, match="bucket or folder does not exist"):
        attempt(f"{s3.url}-absent/out.zarr", relay.options)
    with pytest.raises(InputError, match="no credentials for s3://"):
        attempt(f"{s3.url}/out.zarr", {"endpoint_url": s3.options["endpoint_url"]})
    with pytest.raises(PermissionError, match=r"out\.zarr"):
        attempt(f"{s3.url}/out.zarr", {**s3.options, "secret": "mistyped"})

    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    monkeypatch.setattr("fabdask._store.retries.RETRY_PAUSES", (0,))
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(StorageError, match="even after several tries"):
            attempt(f"{s3.url}/out.zarr", options_for(closed.getsockname()[1]))


def test_a_path_is_never_a_pattern(s3, study):
    keywords = {**study.keywords, "external": None, "tile_size": 80, "storage_options": s3.options, "overwrite": True}
    fabdask.correlation_test(**keywords, store=f"{s3.url}/run1.zarr")
    before = s3.files.find(f"{s3.url}/run1.zarr")
    for name in ("run[1].zarr", "run?.zarr"):
        for tile_size in (40, 80):
            fabdask.correlation_test(**{**keywords, "tile_size": tile_size}, store=f"{s3.url}/{name}")
        assert len(s3.files.find(f"{s3.url}/{name}")) == len(before)
    assert s3.files.find(f"{s3.url}/run1.zarr") == before


@pytest.mark.parametrize("sent", [10, 6 * 2**20], ids=["at once", "in parts"])
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_interrupted_upload_leaves_the_earlier_file(s3, study, monkeypatch, sent, error):
    path, options = f"{s3.url}/edges.csv", {**s3.options, "default_block_size": 5 * 2**20}
    fabdask.export(study.store, path, storage_options=options)
    earlier = s3.files.cat_file(path)

    def interrupted(source, target, length):
        target.write(bytes(sent))
        raise error

    monkeypatch.setattr("shutil.copyfileobj", interrupted)
    with pytest.raises(error):
        fabdask.export(study.store, path, fdr=1, overwrite=True, storage_options=options)
    assert s3.files.cat_file(path) == earlier
    assert not s3.files.list_multipart_uploads(s3.url.removeprefix("s3://"))


def test_without_permission_to_delete_a_run_finishes_and_nothing_is_replaced(s3, relay, study, monkeypatch):
    monkeypatch.setattr(standardised_cohorts, "SMALL", 0)  # A large cohort also has working files that go in mid-run.
    store, cohort, requests = f"{s3.url}/out.zarr", f"{s3.url}/data.zarr", []
    relay.verdict = lambda method, path: requests.append((method, path)) or (403 if method == "DELETE" else None)
    fabdask.ingest(study.data, cohort, genes="columns", storage_options=relay.options)
    small = {**study.keywords, "external": None, "tile_size": 80}
    keywords = {**small, "data": cohort, "store": store, "storage_options": relay.options}
    with pytest.warns(fabdask.FabdaskWarning, match=r"working files in .*out\.zarr/run/work \(.*B\).* left behind"):
        fabdask.correlation_test(**keywords)

    found = fabdask.modules(fabdask.open_result(store, storage_options=relay.options), storage_options=relay.options)
    found.save(f"{s3.url}/modules", storage_options=relay.options)
    assert fabdask.Modules.open(f"{s3.url}/modules", storage_options=relay.options).labels.equals(found.labels)

    requests.clear()
    with pytest.raises(PermissionError, match=r"needs permission to delete .*s3:DeleteObject"):
        fabdask.correlation_test(**{**keywords, "tile_size": 40}, overwrite=True)
    with pytest.raises(PermissionError, match="needs permission to delete"):
        fabdask.ingest("never read.csv", cohort, overwrite=True, storage_options=relay.options)
    assert_same(fabdask.correlation_test(**keywords), fabdask.correlation_test(**small))
    s3.files.rm(f"{store}/r/c/0/0")
    with pytest.raises(PermissionError, match="needs permission to delete"):
        fabdask.correlation_test(**keywords)
    assert all(path.endswith("plan.json") for method, path in requests if method == "PUT")


@pytest.mark.parametrize("operation", ["run", "rerun", "query", "data.csv", "data.h5ad", "data.zarr"])
def test_a_token_that_expires_at_any_request_is_named_and_nothing_is_repaired(s3, relay, study, tmp_path, operation):
    keywords = {**study.keywords, "external": None, "tile_size": 80, "storage_options": relay.options}
    store, numbers = f"{s3.url}/out.zarr", itertools.count()
    fabdask.correlation_test(**keywords, store=store)
    if operation in ("data.h5ad", "data.zarr"):
        cells = anndata.AnnData(pd.read_csv(study.data, index_col=0))
        with warnings.catch_warnings(action="ignore"):
            (cells.write_h5ad if operation == "data.h5ad" else cells.write_zarr)(tmp_path / operation)
        s3.files.put(str(tmp_path / operation), f"{s3.url}/{operation}", recursive=True)
    act = {
        "run": lambda: fabdask.correlation_test(**keywords, store=f"{s3.url}/{next(numbers)}.zarr"),
        "rerun": lambda: fabdask.correlation_test(**keywords, store=store),
        "query": lambda: fabdask.export(store, f"{s3.url}/{next(numbers)}.csv", storage_options=relay.options),
    }.get(operation, lambda: fabdask.correlation_test(**{**keywords, "data": f"{s3.url}/{operation}"}))

    def expire_after(count):
        made = []
        relay.verdict = lambda method, path: made.append(method) or (400 if len(made) > count else None)
        return made

    made = expire_after(10**6)
    act()
    for count in range(0, len(made) - 1, len(made) // 8 + 1):
        methods = expire_after(count)
        with pytest.raises(StorageError, match=r"credentials for s3://.* expired.* Renew them"):
            act()
        assert operation != "rerun" or set(methods) <= {"GET", "HEAD"}


def test_a_pickle_holds_no_secret_and_says_how_to_supply_it(s3, study, monkeypatch):
    keywords = {**study.keywords, "external": None, "tile_size": 80, "data": f"{s3.url}/data.csv"}
    result = fabdask.correlation_test(**keywords, store=f"{s3.url}/out.zarr", storage_options=s3.options)
    saved = [dump(each) for dump in (pickle.dumps, cloudpickle.dumps) for each in (result, result.p_fab[:3])]
    assert not [content for content in saved if KEY.encode() in content or SECRET.encode() in content]
    expected = result.compute()
    assert_same(copy.deepcopy(result), expected)

    for name, value in {**CREDENTIALS, "AWS_SECRET_ACCESS_KEY": "mistyped"}.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=r"not kept in a pickle.*environment.*storage_options"):
        fabdask.discoveries(pickle.loads(saved[0]))
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
    other = fabdask.open_result(f"{s3.url}/out.zarr", storage_options={**s3.options, "anon": False})  # A new client.
    assert fabdask.discoveries(pickle.loads(pickle.dumps(other))).equals(fabdask.discoveries(result))


def test_pickled_modules_hold_no_secret(s3, study, monkeypatch):
    data, store = f"{s3.url}/data.zarr", f"{s3.url}/out.zarr"
    access = {"storage_options": {**s3.options, "requester_pays": False}}  # A new client.
    fabdask.ingest(study.data, data, genes="columns", **access)
    fabdask.correlation_test(data, store=store, **access)
    found = fabdask.modules(store, data, **access)
    found.save(f"{s3.url}/modules", **access)
    for variable, value in {**CREDENTIALS, "AWS_SECRET_ACCESS_KEY": "mistyped"}.items():
        monkeypatch.setenv(variable, value)
    for modules in (found, fabdask.Modules.open(f"{s3.url}/modules", store, data, **access)):
        saved = pickle.dumps(modules)
        assert KEY.encode() not in saved
        assert SECRET.encode() not in saved
        assert pickle.loads(saved).labels.equals(found.labels)
        with pytest.raises(InputError, match="not kept in a pickle"):
            pickle.loads(saved).preservation(pd.read_csv(study.external, index_col=0))
