"""An S3 server on this machine, and a relay in front of it that counts its requests and delays each of them."""

from __future__ import annotations

import contextlib
import os
import re
import socket
import socketserver
import threading
import time
from pathlib import Path

from tests.jobs.s3_server import CREDENTIALS, KEY, SECRET, S3Server, environment_for

BUCKET = "benchmarks"
_REQUEST_LINE = re.compile(rb"(GET|HEAD|PUT|POST|DELETE) (/\S*) HTTP/1\.1\r\n")


class Relay(socketserver.ThreadingTCPServer):
    """Passes connections on to a port of this machine. `requests` lists the time, method and path of each request."""

    daemon_threads, request_queue_size = True, 128

    def __init__(self, port: int, delay: float) -> None:
        super().__init__(("127.0.0.1", 0), socketserver.BaseRequestHandler)
        self.endpoint = f"http://127.0.0.1:{self.server_address[1]}"
        self.requests: list[tuple[float, str, str]] = []
        self._port, self._delay = port, delay
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def take_count(self) -> int:
        """The number of requests since the last call."""
        count, self.requests = len(self.requests), []
        return count

    def finish_request(self, client: socket.socket, _: object) -> None:
        with socket.create_connection(("127.0.0.1", self._port)) as server:
            threading.Thread(target=self._copy, args=(server, client), daemon=True).start()
            self._copy(client, server)

    def _copy(self, source: socket.socket, target: socket.socket) -> None:
        buffer = memoryview(bytearray(2**20))
        with contextlib.suppress(OSError):
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while size := source.recv_into(buffer):
                if request := _REQUEST_LINE.match(
                    buffer[:size]
                ):  # Clients await each answer, so a request starts a read.
                    self.requests.append((time.monotonic(), request[1].decode(), request[2].decode()))
                    time.sleep(self._delay)
                target.sendall(buffer[:size])
            target.shutdown(socket.SHUT_WR)


class Output:
    """The URL of a result, which is new for each run. The server goes on listing the folders of a deleted one."""

    number = 0

    def __str__(self) -> str:
        return f"s3://{BUCKET}/result-{self.number}.zarr"


class ObjectStore:
    """A bucket on a running server."""

    def __init__(self, server: S3Server) -> None:
        import s3fs

        self.server, self.output = server, Output()
        os.environ.update(environment_for(server.endpoint))  # No command may reach any other endpoint.
        self._files = s3fs.S3FileSystem(key=KEY, secret=SECRET, endpoint_url=server.endpoint, use_listings_cache=False)
        self._files.mkdir(BUCKET)

    def upload(self, path: Path) -> str:
        """Copy a file or a folder into the bucket, and return its URL."""
        self._files.put(str(path), f"{BUCKET}/{path.name}", recursive=path.is_dir())
        return f"s3://{BUCKET}/{path.name}"

    def remove_output(self) -> None:
        self._files.rm(self._files.find(str(self.output)))
        self.output.number += 1

    def environment(self, relay: Relay | None = None) -> dict[str, str]:
        """The environment of a command that uses the bucket, directly or through a relay."""
        return environment_for((relay or self.server).endpoint) | CREDENTIALS
