"""The benchmarks still run, and their programs answer the same question. Nothing is timed."""

import subprocess
import sys
from pathlib import Path


def test_peers_find_what_fabdask_finds():
    words = [sys.executable, "-m", "benchmarks", "peers", "--scale", "0.02", "--repeats", "1"]
    printed = subprocess.run(words, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=True).stdout
    header, _, *rows = ([cell.strip() for cell in line.split("|")] for line in printed.splitlines() if line[:1] == "|")
    (found,) = {row[header.index("UMPU finds")] for row in rows}
    assert len(rows) >= 3
    assert int(found) > 0
