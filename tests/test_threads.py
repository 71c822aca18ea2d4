import os
import subprocess
import sys

import pytest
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
    # The child has the settings that users have. Those of `conftest.py` hide the hang.
    ours = ("XLA_FLAGS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")
    settings = {name: value for name, value in os.environ.items() if name not in ours}
    settings["PYTHONPATH"] = os.pathsep.join(sys.path)
    command = [sys.executable, "-c", SCRIPT.format(jobs)]
    subprocess.run(command, env=settings, timeout=600, check=True)
