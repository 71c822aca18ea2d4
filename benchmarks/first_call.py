"""Speed in a fresh process, where compilation counts. It reads no data."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from .measure import timed
from .report import ROOT, Run, main

JOBS = {
    "default": "the default",
    "paper": "UA² + SS",
    "regression": "`gp_regression` and `predict`",
    "ten_sizes": "ten fits, of 19,600 to 20,000 rows",
    "fifty_batches": "`predict` on 50 batches, of 1 to 491 points",
}


def in_fresh_process(job: str, checkout: Path = ROOT, **variables: str) -> list[float]:
    """What `job` prints with the library in `checkout`, and then its process's time."""
    command = [sys.executable, str(ROOT / "benchmarks/fresh.py"), job]
    environment = {
        k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"
    }
    environment |= {"PYTHONPATH": str(checkout), **variables}
    output, seconds = timed(lambda: subprocess.check_output(command, env=environment))
    return [*json.loads(output), seconds]


def calls(run: Run) -> None:
    rows, checkouts = [], [ROOT, *filter(None, [run.baseline])]
    for job, label in JOBS.items():
        repeats = 3 if job in ("default", "regression") and not run.quick else 1
        rounds = [[in_fresh_process(job, c) for c in checkouts] for _ in range(repeats)]
        (first, warm, _), *others = map(min, zip(*rounds, strict=True))
        rows.append([label, first, warm])
        for their_first, their_warm, _ in others:
            share = (first - warm) / (their_first - their_warm)
            print(
                f"{job}: {their_first:.2f} s, then {their_warm:.2f} s in the baseline."
            )
            print(
                f"The first call's surplus is {share:.0%} of the baseline's.",
                flush=True,
            )
    with tempfile.TemporaryDirectory() as folder:
        cached = [
            in_fresh_process(
                "default",
                JAX_COMPILATION_CACHE_DIR=folder,
                JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0",
            )
            for _ in range(2)
        ]
    rows.append(["the default, from the persistent cache", *cached[1][:2]])
    run.table("first-call", ["job", "first call, s", "warm, s"], rows)


def grid_search(run: Run) -> None:
    rounds = [
        [in_fresh_process(job) for job in ("our_grid", "their_grid")] for _ in range(2)
    ]
    best = [
        min(times, key=lambda result: result[-1]) for times in zip(*rounds, strict=True)
    ]
    rows = [
        [name, *result]
        for name, result in zip(("ours", "scikit-learn's"), best, strict=True)
    ]
    run.table("grid-search", ["`Nystroem`", "accuracy", "whole process, s"], rows)


if __name__ == "__main__":
    main(__doc__, calls=calls, grid=grid_search)
