"""Tests of hangs, which need a process of their own and a time limit."""

import os
import subprocess
import sys


def run_as_a_user(script):
    """With the settings that users have, since those of `conftest.py` hide some hangs."""
    ours = ("XLA_FLAGS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "PJRT_NPROC")
    settings = {name: value for name, value in os.environ.items() if name not in ours}
    settings["PYTHONPATH"] = os.pathsep.join(sys.path)
    command = [sys.executable, "-c", script]
    subprocess.run(command, env=settings, timeout=600, check=True)
