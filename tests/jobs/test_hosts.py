"""The commands of docs/how-to/clusters.md on separate hosts, whose only links are TLS and an S3 server.

Each host is a network namespace with a folder of its own. They are joined by a bridge in one more namespace, and have
no link to this machine's network, so their addresses exist only among themselves.
"""

import re
import shutil
import subprocess
import sys
import uuid
from pathlib import Path

import pytest
from jobs.harness import ROOT, TILE_SIZE, absent, assert_same, need, need_programs, wait_until
from jobs.s3_server import CREDENTIALS, S3Server, environment_for

ADDRESSES = {
    "scheduler": "10.0.0.5",
    "worker1": "10.0.0.6",
    "worker2": "10.0.0.7",
    "user": "10.0.0.8",
    "storage": "10.0.0.9",
}
PAUSE_AT_FIRST_TILE = """
import os, pathlib, time
from fabdask._store.result import TileStore

def paused(*arguments, write=TileStore.write):
    pathlib.Path("paused").touch()
    while not os.path.exists("continue"):
        time.sleep(0.05)
    write(*arguments)

TileStore.write = paused
"""


def documented(start):
    """The command of the section on TLS that begins with these words."""
    section = (ROOT / "docs" / "how-to" / "clusters.md").read_text().partition("\n## TLS\n")[2]
    return re.search(rf"^\$ ({start}.*?)( +#.*)?$", section, re.MULTILINE)[1]


class Network:
    def __init__(self):
        self.prefix, self.made = f"fabdask-{uuid.uuid4().hex[:8]}-", []

    def ip(self, host, words):
        subprocess.run(["ip", "-netns", self.prefix + host, *words.split()], check=True)

    def enter(self, host):
        return "ip", "netns", "exec", self.prefix + host

    def build(self):
        for host in ("switch", *ADDRESSES):
            if (added := subprocess.run(["ip", "netns", "add", self.prefix + host], capture_output=True)).returncode:
                absent(f"a network namespace cannot be made, which needs root: {added.stderr.decode()}")
            self.made.append(self.prefix + host)
        self.ip("switch", "link add name hub up type bridge")
        for host, address in ADDRESSES.items():
            self.ip("switch", f"link add name {host} type veth peer name eth0 netns {self.prefix}{host}")
            self.ip("switch", f"link set dev {host} master hub up")
            for words in ("link set dev lo up", f"address add {address}/24 dev eth0", "link set dev eth0 up"):
                self.ip(host, words)

    def remove(self):
        for name in self.made:
            subprocess.run(["ip", "netns", "delete", name], check=True)


@pytest.fixture
def network():
    need("s3fs")
    need_programs("ip", "openssl", "weed")
    network = Network()
    try:
        network.build()
        yield network
    finally:
        network.remove()


def test_a_run_across_hosts_is_the_same_when_a_workers_link_is_cut(network, shell, study, tmp_path, tmp_path_factory):
    homes = {host: tmp_path / host for host in ADDRESSES}
    (keys := tmp_path / "keys").mkdir()
    shell.start("bash", "-c", documented("openssl"), cwd=keys).ends()
    for home in homes.values():
        shutil.copytree(keys, home)
    for path in study.data, study.external:
        shutil.copy(path, homes["user"])
    (homes["worker1"] / "pause.py").write_text(PAUSE_AT_FIRST_TILE)
    server = S3Server(homes["storage"], ADDRESSES["storage"], network.enter("storage"))

    def on(host, command):
        """The host's own folder is mounted over the one that holds every file of the tests."""
        everything = tmp_path_factory.getbasetemp()
        script = f'mount --bind "$1" "$2" && cd "$2" && {documented("TLS=")} && {command}'
        environment = {
            **environment_for(server.endpoint),
            **(CREDENTIALS if host != "scheduler" else {}),
            "PATH": f"{Path(sys.executable).parent}:{shell.environment['PATH']}",
            "TMPDIR": str(everything),
            "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "15s",  # By default, a silent worker is given up after 30 s.
        }
        return shell.start(
            "bash", "-c", script, "-", homes[host], everything, env=environment, under=network.enter(host)
        )

    with server:
        on("worker2", f"! test -e '{study.data}' && ! test -e '{homes['user']}'").ends()
        upload = (
            "import fabdask, s3fs; s3fs.S3FileSystem().mkdir('lab'); "
            "fabdask.ingest('data.csv', 's3://lab/cohort.zarr', genes='columns')"
        )
        on("user", f'python -c "{upload}"').ends()
        scheduler = on("scheduler", documented("dask scheduler"))
        one_worker = documented("dask worker").replace("--nworkers 16", "--nworkers 1")
        workers = on("worker1", f"{one_worker} --preload pause.py"), on("worker2", one_worker)
        wait_until(lambda: all("Registered to" in each.stderr for each in workers), "the workers", scheduler, *workers)
        listening = on("scheduler", "ss --listening --tcp --numeric --no-header").ends().stdout
        assert {line.split()[3] for line in listening.splitlines()} == {"10.0.0.5:8786", "127.0.0.1:8787"}

        more = f"--external external.csv --external-genes columns --tile-size {TILE_SIZE}"
        run = on("user", f"{documented('fabdask run')} {more}")
        wait_until((homes["worker1"] / "paused").exists, "the first worker's first tile", run)
        network.ip("switch", "link set dev worker1 down")
        (homes["worker1"] / "continue").touch()
        run.ends()
        assert re.search(rf"Remove worker.*tls://{ADDRESSES['worker1']}", scheduler.stderr)

        download = "import s3fs; s3fs.S3FileSystem().get('lab/result.zarr/', 'result.zarr/', recursive=True)"
        on("user", f'python -c "{download}"').ends()
    assert_same(homes["user"] / "result.zarr", study.expected)
