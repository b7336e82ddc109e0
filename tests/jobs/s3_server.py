"""A real S3 server, SeaweedFS, for the tests and the benchmarks. It needs the program `weed` on the PATH."""

import contextlib
import json
import os
import socket
import subprocess
import time
from pathlib import Path

KEY, SECRET = "dummy-key-8c1f", "dummy-secret-5e7a"
_START_SECONDS = 120


def free_ports(count):
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


def environment_for(endpoint):
    """Points a process at this endpoint, and away from the user's own AWS settings. It holds no credentials."""
    return {
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_DEFAULT_REGION": "us-east-1",
        **dict.fromkeys(["NO_PROXY", "no_proxy"], "*"),
        **dict.fromkeys(["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"], "/nonexistent"),
    }


CREDENTIALS = {"AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET}


class S3Server:
    """Keeps its objects in `folder`, and checks the signature of each request. It can be stopped and started again.

    `under` is a command prefix, such as one that enters the network namespace that has the address `host`.
    """

    def __init__(self, folder: Path, host="127.0.0.1", under=()):
        folder.mkdir(parents=True, exist_ok=True)
        keys = {"name": "tester", "credentials": [{"accessKey": KEY, "secretKey": SECRET}], "actions": ["Admin"]}
        (folder / "identities.json").write_text(json.dumps({"identities": [keys]}))
        services = [f"{name}.port{kind}" for name in ("s3", "master", "volume", "filer") for kind in ("", ".grpc")]
        ports = free_ports(len(services))
        self.port, self.endpoint = ports[0], f"http://{host}:{ports[0]}"
        self._folder, self._ports, self._process = folder, ports, None
        self._command = [
            *under,
            *("weed", "-logtostderr", "server", "-s3", "-dir=.", "-s3.config=identities.json"),
            *("-ip=127.0.0.1", "-ip.bind=127.0.0.1", f"-s3.ip.bind={host}", "-master.telemetry=false"),
            *("-master.peers=none", "-s3.port.iceberg=0", "-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"),
            *("-master.volumeSizeLimitMB=1000", "-volume.max=1000", "-volume.preStopSeconds=0"),
            *(f"-{service}={port}" for service, port in zip(services, ports, strict=True)),
        ]

    def start(self):
        log = self._folder / "server.log"
        with log.open("wb") as file:
            streams = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": file}
            self._process = subprocess.Popen(
                self._command, cwd=self._folder, env={"PATH": os.environ["PATH"]}, **streams
            )
        deadline = time.monotonic() + _START_SECONDS
        while not all(words in log.read_text() for words in ("Start Seaweed S3 API Server", "added volume server")):
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.stop()
                raise RuntimeError(f"SeaweedFS did not start:\n{log.read_text()}")
            time.sleep(0.1)

    def stop(self):
        """Kill the server without warning, as a crash would."""
        self._process.kill()
        self._process.wait()
        for port in self._ports:  # It has no setting for the place of these.
            for path in Path("/tmp").glob(f"seaweedfs-*-grpc-{port}.sock"):
                path.unlink()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
