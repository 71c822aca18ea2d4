import numpy as np
import pytest
import threadpoolctl
from reference import key

import jaxspsd as sp
from jaxspsd.core.blas import serial_blas


def threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


def test_the_limit_lasts_until_the_last_of_overlapping_calls_ends():
    if not threads():
        pytest.skip("This BLAS has no thread pool to control.")
    first, second = serial_blas(), serial_blas()
    with threadpoolctl.threadpool_limits(2, "blas"):
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {2}


def test_a_plain_call_holds_the_limit_and_lifts_it():
    if not threads():
        pytest.skip("This BLAS has no thread pool to control.")
    seen = []

    def sampler(K, count, *, key):
        seen.append(threads())
        return np.arange(count)

    with threadpoolctl.threadpool_limits(2, "blas"):
        sp.approximate(np.eye(3), 1, key=key(), sampler=sampler)
        assert seen == [{1}] and threads() == {2}
