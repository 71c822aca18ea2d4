import pytest
from children import run_as_a_user
from marks import cases

# XLA has a thread for each core. With two, it takes only two calls to block them all.
SCRIPT = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import several_threads
several_threads.compare_with_serial(several_threads.{}())
"""
JOBS = ["plain_calls", "transformed_calls", "learning", "cross_validation"]


@pytest.mark.parametrize("jobs", cases(JOBS, quick=["plain_calls"]))
def test_calls_from_several_threads_give_the_serial_results(jobs):
    run_as_a_user(SCRIPT.format(jobs))
