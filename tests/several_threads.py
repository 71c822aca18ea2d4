"""Jobs that `test_threads.py` runs in a child process, from several threads at once."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import joblib
import numpy as np
import threadpoolctl
from sklearn.model_selection import cross_val_score

import jaxspsd as sp
from jaxspsd.sklearn import GaussianProcessRegressor

THREADS, ROUNDS = 4, 2


def plain_calls():
    x, y = data(1500)
    K = sp.KernelMatrix(sp.RBF(0.05), x)

    def fit():
        return sp.vecchia(K, 0.01, key=jax.random.key(0), rank=16)

    gp = sp.gp_regression(fit(), y)
    return [lambda: gp.predict(x[:250]), lambda: fit().solve(y)]


def transformed_calls():
    x, y = data(300)

    def loss(scale, model):
        A = model(sp.KernelMatrix(sp.Matern(0.5, scale), x), np.arange(96))
        return y @ A.solve(y, 0.1) + A.logdet(0.1) + A.eigenpairs(2)[0].sum()

    def batched_gradient(model):
        gradient = jax.jit(jax.vmap(jax.grad(lambda scale: loss(scale, model))))
        return lambda: gradient(np.linspace(0.1, 0.3, 8))

    return [batched_gradient(sp.nystrom), batched_gradient(sp.spectral_shift)]


def learning():
    x, y = data(600)

    def fit():
        gp = sp.fit_gp(sp.RBF(), x, y, key=jax.random.key(0), rank=16, steps=3)
        return gp.predict(x[:100])

    return [fit]


def cross_validation():
    model = GaussianProcessRegressor(
        optimizer=None, alpha=0.01, random_state=0, rank=16
    )

    def scores():
        is_serial = threading.current_thread() is threading.main_thread()
        with joblib.parallel_config("threading"):
            return cross_val_score(
                model, *data(1000), cv=2, n_jobs=1 if is_serial else 2
            )

    return [scores]


def data(n):
    random = np.random.default_rng(0)
    x = random.random((n, 2))
    return x, np.sin(9 * x[:, 0]) + 0.1 * random.normal(size=n)


def compare_with_serial(jobs):
    pools, found = threadpoolctl.threadpool_info(), []
    # All the threads take the same job, at first while it compiles. Then they mix.
    turns = [[job] * THREADS for job in jobs] + [(jobs * THREADS)[:THREADS]]
    with ThreadPoolExecutor(THREADS) as threads:
        for turn in turns * ROUNDS:
            results = threads.map(lambda job: jax.device_get(job()), turn)
            found += zip(turn, results, strict=True)
        assert all(pool in threadpoolctl.threadpool_info() for pool in pools)
    serial = {job: job() for job in jobs}
    for job, result in found:
        np.testing.assert_allclose(result, serial[job], rtol=1e-4, atol=1e-5)
