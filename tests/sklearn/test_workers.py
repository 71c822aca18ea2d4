"""Several processes must not each claim the accelerator."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow
START = """
import jax
import numpy as np
from jaxspsd import sklearn as ours
x = np.random.default_rng(0).random((60, 2))
"""


def run(script, **settings):
    inherited = {k: v for k, v in os.environ.items() if k != "JAX_PLATFORMS"}
    command = [sys.executable, "-c", START + script]
    subprocess.run(command, env=inherited | settings, timeout=300, check=True)


def test_scikit_learns_own_code_starts_no_backend():
    script = """
ours.KernelRidge(kernel="rbf").fit(x, x[:, 0]).predict(x)
ours.GaussianProcessRegressor().fit(x, x[:, 0]).predict(x)
ours.KernelPCA(2, kernel="rbf").fit(x).transform(x)
ours.SpectralClustering(2).fit(x)
"""
    run(script, JAX_PLATFORMS="one that would fail to start")


def test_a_worker_takes_the_cpu_and_its_parent_is_left_alone():
    script = """
from sklearn.model_selection import cross_val_score

def is_held_to_the_cpu(*_):
    return float(jax.config.values["jax_platforms"] == "cpu")

for jobs in (2, 1):
    model, options = ours.Nystroem(n_components=5), {"cv": 2, "n_jobs": jobs}
    held = cross_val_score(model, x, scoring=is_held_to_the_cpu, **options)
    assert list(held) == [jobs == 2] * 2, held
"""
    run(script)
