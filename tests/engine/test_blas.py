"""The limit on the threads of matrix products."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from fabdask._cluster.blas import one_blas_thread


def counts():
    return {each["filepath"]: each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2, "blas"):
        yield


def test_it_holds_whichever_thread_sets_it_and_whichever_lifts_it():
    np.ones((2, 2)) @ np.ones((2, 2))
    if max((before := counts()).values(), default=1) == 1:
        pytest.skip("BLAS has one thread anyway")
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        for setter, lifter in (first, first), (second, first), (first, second):
            setter.submit(one_blas_thread.__enter__).result()
            during = counts()
            lifter.submit(one_blas_thread.__exit__).result()
            assert set(during.values()) == {1}
            assert counts() == before
