"""The limit on the threads of matrix products."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info

from fabdask._cluster.runner import one_blas_thread


def counts():
    return {each["filepath"]: each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_it_holds_whichever_thread_sets_it_and_whichever_lifts_it():
    """In a process of its own, since the tests are run with one thread."""
    if os.cpu_count() == 1:
        pytest.skip("BLAS has one thread anyway")
    subprocess.run([sys.executable, __file__], env={**os.environ, "OPENBLAS_NUM_THREADS": "2"}, check=True)


if __name__ == "__main__":
    np.ones((2, 2)) @ np.ones((2, 2))
    before = counts()
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        for setter, lifter in (first, first), (second, first), (first, second):
            setter.submit(one_blas_thread.__enter__).result()
            during = counts()
            lifter.submit(one_blas_thread.__exit__).result()
            assert set(during.values()) == {1}
            assert counts() == before
