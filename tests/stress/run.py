"""`make stress`. It fails if an answer is silently wrong, or if `fit_gp` refuses."""

import argparse
import collections
import concurrent.futures
import itertools
import multiprocessing
import os
import pathlib
import sys
import time

import numpy as np
import pandas as pd

from .judge import METHODS, REFUSED, RIGHT, VERDICTS, WRONG, judge, judge_table
from .problems import PROBLEMS_PER_FORM, Problem

MOST_TABLE_ROWS = 50_000


def _timed(name, method, job, *arguments):
    start, verdict = time.perf_counter(), job(*arguments)
    seconds = time.perf_counter() - start
    line = f"{verdict.name}: {method} on {name}: {verdict.figures}; {seconds:.1f} s"
    print(line, flush=True)
    return method, verdict.name, line


def _run_problems(seed, indices, methods):
    results = []
    for index in indices:
        problem = Problem(seed, index)
        name = f"problem {index} ({problem.name})"
        results += [_timed(name, m, judge, problem, m) for m in methods]
    return results


def _read_table(path, targets):
    """The points and the target, or `None` for a file that has no numeric one."""
    if path.suffix == ".npz":
        arrays = np.load(path)
        has_target = {"x", "y"} <= set(arrays) and arrays["y"].dtype.kind in "fiub"
        return (arrays["x"], arrays["y"]) if has_target else None
    frame = pd.read_csv(path)
    if (target := next((name for name in targets if name in frame), None)) is None:
        return None
    frame = frame.dropna(subset=target)
    y, numbers = frame.pop(target), frame.select_dtypes("number")
    classes = frame.drop(columns=numbers.columns).loc[:, lambda f: f.nunique() <= 20]
    x = pd.get_dummies(numbers.fillna(numbers.median()).join(classes))
    return x.to_numpy(float), y.to_numpy()


def _run_table(path, targets):
    if (table := _read_table(path, targets)) is None:
        print(f"skipped: {path.name}, which has no target", flush=True)
        return []
    rows = np.random.default_rng(0).permutation(len(table[1]))[:MOST_TABLE_ROWS]
    x, y = table[0][rows], table[1][rows].astype(float)
    return [_timed(path.name, "fit_gp, tables", judge_table, x, y)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=200, help="of random problems")
    parser.add_argument("--only", type=int, nargs="+", help="these problems alone")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument(
        "--data", type=pathlib.Path, help="a folder of .npz files with x and y, or CSVs"
    )
    parser.add_argument("--targets", nargs="+", default=[], help="columns of the CSVs")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    indices = sorted(options.only or range(options.count))
    forms = itertools.groupby(indices, lambda index: index // PROBLEMS_PER_FORM)
    files = sorted(options.data.glob("*")) if options.data else []
    tables = [path for path in files if {".npz", ".csv"} & set(path.suffixes)]
    if options.data and not tables:
        parser.error(f"{options.data} holds no .npz or .csv file")

    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # Each compiled program holds memory mappings, so each task gets a new process.
    with concurrent.futures.ProcessPoolExecutor(
        options.workers, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        tasks = [
            pool.submit(_run_problems, options.seed, list(same), options.methods)
            for _, same in forms
        ]
        tasks += [pool.submit(_run_table, path, options.targets) for path in tables]
        results = [result for task in tasks for result in task.result()]

    print("", *(line for _, verdict, line in results if verdict != RIGHT), sep="\n")
    counts = collections.Counter(result[:2] for result in results)
    for method in dict.fromkeys(method for method, _ in counts):
        print(f"{method}:", ", ".join(f"{counts[method, v]} {v}" for v in VERDICTS))
    sys.exit(
        any(v == WRONG or (v == REFUSED and m.startswith("fit_gp")) for m, v in counts)
    )


if __name__ == "__main__":
    main()
