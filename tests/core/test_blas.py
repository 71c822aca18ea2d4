import threading
from concurrent.futures import ThreadPoolExecutor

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


@pytest.fixture
def two_threads_and_no_limit():
    """BLAS as a process starts with it: no thread has `threadpoolctl`'s control of it."""
    if not threads():
        pytest.skip("This BLAS has no thread pool to control.")

    def from_a_passing_thread(count):
        thread = threading.Thread(
            target=threadpoolctl.threadpool_limits, args=(count, "blas")
        )
        thread.start(), thread.join()

    before = max(threads())
    from_a_passing_thread(2)
    assert threads() == {2}
    yield
    from_a_passing_thread(before)


def threads_under_a_limit(count):
    with threadpoolctl.threadpool_limits(count, "blas"):
        return threads()


def test_a_call_lifts_the_limit_that_another_thread_set(two_threads_and_no_limit):
    first, second = serial_blas(), serial_blas()
    with ThreadPoolExecutor(1) as other:
        other.submit(first.__enter__).result(), second.__enter__()
        other.submit(first.__exit__, None, None, None).result()
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {2}


def test_other_threads_limits_work_during_a_call_and_after_it(two_threads_and_no_limit):
    with ThreadPoolExecutor(1) as other:
        with serial_blas():
            assert other.submit(threads_under_a_limit, 3).result() == {3}
            assert threads() == {1}
        assert other.submit(threads_under_a_limit, 3).result() == {3}
        assert threads() == {2}


def test_a_limit_that_ends_during_a_call_is_not_brought_back(two_threads_and_no_limit):
    call = serial_blas()
    with ThreadPoolExecutor(1) as other:
        with threadpoolctl.threadpool_limits(3, "blas"):
            other.submit(call.__enter__).result()
        other.submit(call.__exit__, None, None, None).result()
        assert threads() == {2}
