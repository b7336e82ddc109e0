"""The report of 80 million real pairs is small, and is made in little memory."""

import subprocess
import sys

import pytest

import fabdask

# Linux hands a parent's peak memory on to its child's getrusage, so the command reads its own from /proc.
MEASURED = """
import atexit, re
from pathlib import Path
from fabdask._cli.main import main
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+) kB", Path("/proc/self/status").read_text())[1]))
main()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from /proc")
def test_size_and_memory(data_dir, tmp_path):
    store, output = tmp_path / "all.zarr", tmp_path / "all.html"
    fabdask.correlation_test(data_dir / "all_t_cell.csv.gz", data_dir / "all_b_cell.csv.gz", genes="rows", store=store)
    command = [sys.executable, "-c", MEASURED, "report", store, "-o", output]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert 1024 * int(done.stdout.split()[-1]) < 1e9
    assert output.stat().st_size < 15e6
    assert '<dd id="n-tested">79,689,000</dd>' in output.read_text(encoding="utf-8")
