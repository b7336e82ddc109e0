"""The report as a browser shows it."""

import html
import json
import os
import re
import shutil
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pandas as pd
import pytest
from cohorts import noted
from planted import planted

import fabdask

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--enable-logging=stderr",
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]
# The report allows no script, so a page around it does the measuring, at a desktop's width and at a phone's.
PROBE = """<!DOCTYPE html><meta charset="utf-8"><link rel="icon" href="data:,">
<iframe src="report.html" width="1100"></iframe><iframe src="report.html" width="380"></iframe><pre></pre>
<script>
onload = () => document.querySelector("pre").textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: page, contentWindow: view}) => ({
    title: page.title,
    text: page.body.innerText,
    scripts: page.scripts.length,
    fetched: view.performance.getEntriesByType("resource").map(entry => entry.name),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    scrolling: [...page.querySelectorAll(".scroll")].filter(box => box.scrollWidth > box.clientWidth).length,
    images: [...page.images].map(image => [image.naturalWidth / image.naturalHeight, image.width / image.height]),
    cards: view.getComputedStyle(page.querySelector(".cards")).display,
  })));
</script>"""


@pytest.fixture
def chromium():
    for name in ("chromium", "chromium-browser", "google-chrome"):
        if found := shutil.which(name):
            return found
    pytest.skip("Chromium is not on PATH")


def look(chromium, folder):
    """What was measured at each width, what the server was asked for, and the console's messages."""
    asked = set()

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            asked.add(self.path)

    (folder / "probe.html").write_text(PROBE)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}/probe.html"
        command = [chromium, *FLAGS, f"--user-data-dir={folder / 'profile'}", "--dump-dom", address]
        try:
            done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300, check=True)
        finally:
            server.shutdown()
    views = json.loads(html.unescape(re.search("<pre>(.*)</pre>", done.stdout)[1]))
    return views, asked, [line for line in done.stderr.splitlines() if ":CONSOLE" in line]


def test_the_report_renders_and_asks_for_nothing(chromium, tmp_path, hostile_names):
    data, factors = planted()
    data.columns = [*hostile_names, *data.columns[len(hostile_names) :]]
    traits = pd.DataFrame(factors, data.index, hostile_names[:3])
    hostile, sets = noted(data)[0], dict.fromkeys(hostile_names, data.columns[:30])
    fabdask.report(hostile, tmp_path / "report.html", data=data, traits=traits, gene_sets=sets, title="A <study>")
    views, asked, messages = look(chromium, tmp_path)
    assert (asked, messages) == ({"/probe.html", "/report.html"}, [])
    best = fabdask.discoveries(hostile, 1, top=25)
    for view in views:
        assert (view["title"], view["scripts"], view["fetched"]) == ("A <study>", 0, [])
        assert (view["overflow"], view["cards"]) == (0, "grid")
        assert len(view["images"]) == 17
        assert all(shown == pytest.approx(natural, rel=0.01) for natural, shown in view["images"])
        assert all(gene.replace("\u202e", r"\u202e") in view["text"] for gene in [*best.gene_a, *best.gene_b])
    assert views[0]["scrolling"] == 0
