"""`save` and `load`: what comes back, and the files of each released format."""

import contextlib
import functools
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import things
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_close, key
from sklearn.gaussian_process import kernels as peer
from things import COLUMNS, THINGS, X, Y

import jaxspsd as sp
from jaxspsd.storage import fields, kinds, origin

VERSION_1 = Path(__file__).with_name("version_1")
NOBODY = 65534
MANUAL = (Path(__file__).parents[2] / "docs/format.md").read_text()


def header_of(path):
    with np.load(path, allow_pickle=False) as file:
        return json.loads(str(file["header"]))


def round_trip(thing, folder, **options):
    sp.save(folder / "thing", thing)
    return sp.load(folder / "thing", **options)


@pytest.mark.parametrize(("name", "path"), things.FILES.values(), ids=things.FILES)
def test_a_file_of_any_version_gives_its_results_and_saves_again(name, path, tmp_path):
    thing = things.load(name, path)
    with np.load(path.with_name("expected.npz")) as expected:
        count = sum(entry.startswith(f"{name}.") for entry in expected)
        for i, found in zip(range(count), things.results(name, thing), strict=True):
            assert_close(found, expected[f"{name}.{i}"], 1e-4)
    sp.save(tmp_path / "again", thing)
    assert eqx.tree_equal(things.load(name, tmp_path / "again"), thing)


@pytest.mark.slow
@pytest.mark.parametrize("name", THINGS)
def test_every_kind_of_thing_gives_the_same_results_when_loaded(name, tmp_path):
    sp.save(tmp_path / "thing", thing := THINGS[name]())
    found = things.results(name, things.load(name, tmp_path / "thing"))
    for loaded, saved in zip(found, things.results(name, thing), strict=True):
        assert_close(loaded, saved, 1e-5)


def test_an_exact_gp_of_version_1_is_updated_exactly():
    gp, (x, y) = sp.load(VERSION_1 / "gp_learnt.npz"), things.table(180)
    kernel = float(gp.kernel.variance) * peer.Matern(
        float(gp.kernel.lengthscale), nu=1.5
    )
    noisy = kernel(x.astype(float)) + float(gp.noise) * np.eye(180)
    solved = np.linalg.solve(noisy, y - float(gp.prior_mean))
    expected = float(gp.prior_mean) + kernel(things.NEW, x) @ solved
    assert_close(gp.update(x[40:], y[40:]).mean(things.NEW), expected, 1e-4)


def stored_names(field, seen):
    """The names of all the kinds and entries under `field`."""
    if id(field) in seen:
        return set(), set()
    seen.add(id(field))
    own, entries, parts = set(), set(), []
    if isinstance(field, fields.OneOf):
        own, parts = set(field.kinds), field.kinds.values()
    elif isinstance(field, fields.Record):
        entries, parts = set(field.entries()), field.entries().values()
    elif isinstance(field, fields.Optional):
        parts = [field.field]
    below = [stored_names(part, seen) for part in parts]
    return own.union(*(b[0] for b in below)), entries.union(*(b[1] for b in below))


def test_the_fixtures_hold_every_kind_and_the_manual_names_every_entry(tmp_path):
    text = "".join(json.dumps(header_of(path)) for _, path in things.FILES.values())
    # Only a file of version 1 gives this kind.
    sp.save(tmp_path / "again", sp.load(VERSION_1 / "gp_learnt.npz"))
    text += json.dumps(header_of(tmp_path / "again"))
    for root in (kinds.THING, kinds.SCHEMA, origin._ORIGIN):
        names, entries = stored_names(root, set())
        assert names <= set(re.findall(r'"kind": "(\w+)"', text))
        assert not {name for name in names | entries if f"`{name}`" not in MANUAL}
    assert not re.search(r'jaxspsd\.|[".]_\w', text)


POSITIVE = st.floats(1e-3, 1e3)
KERNELS = st.recursive(
    st.builds(
        sp.Matern,
        st.sampled_from([0.5, 2.5]),
        st.lists(POSITIVE, min_size=1, max_size=3),
    )
    | st.builds(sp.Periodic, POSITIVE, POSITIVE)
    | st.builds(sp.Polynomial, st.integers(0, 4), POSITIVE),
    lambda inner: (
        st.builds(lambda a, b, c: c * a + b, inner, inner, POSITIVE)
        | st.builds(
            lambda k, c: k.on(c), inner, st.integers(-9, 9) | st.text() | st.slices(5)
        )
    ),
)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(KERNELS)
def test_any_kernel_comes_back_equal(tmp_path_factory, kernel):
    assert eqx.tree_equal(round_trip(kernel, tmp_path_factory.mktemp("kernel")), kernel)


BUILDERS = [
    lambda A, y: A,
    lambda A, y: sp.gp_regression(A, y, 1 + y**2),
    lambda A, y: sp.kernel_pca(A, 2),
    lambda A, y: sp.spectral_clustering(A, 2, key=key()),
]


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(
    st.integers(37, 64),
    st.sampled_from(BUILDERS),
    st.floats(0.3, 3),
    st.lists(st.text() | st.integers(), min_size=2, max_size=2, unique=True),
)
def test_any_size_and_names_come_back_equal(tmp_path_factory, n, build, scale, names):
    x, y = things.table(n)
    K = things.matrix(sp.Matern(1.5, scale), pd.DataFrame(x, columns=names))
    thing = build(sp.diagonal_nystrom(K, COLUMNS), y)
    assert eqx.tree_equal(round_trip(thing, tmp_path_factory.mktemp("thing")), thing)


def test_a_low_rank_gps_file_does_not_grow_with_the_rows(tmp_path):
    for n in (40, 4000):
        x, y = things.table(n)
        A = sp.diagonal_nystrom(things.matrix(x=x), COLUMNS)
        sp.save(tmp_path / str(n), sp.gp_regression(A, y, 1 + y**2))
    assert (
        abs((tmp_path / "4000").stat().st_size - (tmp_path / "40").stat().st_size) < 200
    )


def test_a_model_from_a_mesh_loads_on_one_device(tmp_path):
    K = sp.KernelMatrix(sp.Matern(1.5), X[:39], mesh=jax.make_mesh((4,), ("rows",)))
    loaded = round_trip(A := sp.diagonal_nystrom(K, COLUMNS), tmp_path)
    assert {len(leaf.devices()) for leaf in jax.tree.leaves(loaded)} == {1}
    assert_close(loaded @ Y[:39], A @ Y[:39], 1e-6)


def test_float64_stays_float64_or_is_refused(tmp_path):
    with jax.enable_x64(True):
        A = sp.nystrom(things.matrix(x=X.astype(float)), COLUMNS)
        assert eqx.tree_equal(round_trip(A, tmp_path), A)
    with pytest.raises(ValueError, match="thing.*float64.*`jax_enable_x64`"):
        sp.load(tmp_path / "thing")


def test_a_users_kernel_must_be_passed_and_must_be_the_same():
    own, ours = VERSION_1 / "gp_own_kernel.npz", VERSION_1 / "gp.npz"
    with pytest.raises(ValueError, match="Pass that as `kernel`"):
        sp.load(own)
    for path in (own, ours):
        with pytest.raises(ValueError, match="`kernel` is not the one"):
            sp.load(path, kernel=functools.partial(things.own_kernel, width=1.01))
    assert eqx.tree_equal(sp.load(ours, kernel=sp.Matern(1.5)), sp.load(ours))


def test_what_cannot_come_back_is_not_saved(tmp_path):
    def fit(scale):
        return sp.nystrom(things.matrix(sp.Matern(1.5, scale)), COLUMNS)

    batch = jax.vmap(fit)(np.float32([1, -1]))
    dated = pd.DataFrame(X, columns=pd.date_range("2020", periods=2))
    for thing, message in [
        (things.own_kernel, "`thing` must be"),
        (sp.RBF() + things.own_kernel, "cannot store a Pointwise"),
        (batch, "is a batch"),
        (jax.tree.map(lambda leaf: leaf[1], batch), "bad input"),
        (sp.nystrom(things.matrix(x=dated), COLUMNS), "columns cannot be"),
        (sum(sp.RBF() for _ in range(101)), "nesting"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            sp.save(tmp_path / "thing", thing)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("step", ["write", "fsync", "replace"])
def test_a_failed_save_leaves_the_old_file_and_nothing_else(
    step, tmp_path, monkeypatch
):
    def fail(file, *arguments, **keywords):
        if step == "write":
            file.write(b"half")
        raise OSError("No space left on device")

    sp.save(path := tmp_path / "thing", sp.RBF(2.0))
    monkeypatch.setattr(*((np, "savez") if step == "write" else (os, step)), fail)
    with pytest.raises(OSError, match="No space"):
        sp.save(path, sp.RBF(3.0))
    assert list(tmp_path.iterdir()) == [path] and sp.load(path).lengthscale == 2


def test_a_save_that_is_killed_halfway_leaves_the_old_file(tmp_path):
    sp.save(path := tmp_path / "thing", sp.RBF(2.0))
    # The system kills a process that writes past its limit on a file's size.
    script = (
        "import resource, signal, sys, jaxspsd as sp; k = sp.RBF([3.0] * 10**5);"
        "signal.signal(signal.SIGXFSZ, signal.SIG_DFL);"
        "resource.setrlimit(resource.RLIMIT_CORE, (0, 0));"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (10**5, 10**5)); sp.save(sys.argv[1], k)"
    )
    assert (
        subprocess.run([sys.executable, "-c", script, path]).returncode
        == -signal.SIGXFSZ
    )
    assert sp.load(path).lengthscale == 2


def test_saving_keeps_a_link_and_the_permissions(tmp_path):
    sp.save(path := tmp_path / "thing", sp.RBF(2.0))
    path.chmod(0o600)
    (link := tmp_path / "link").symlink_to(path)
    sp.save(link, sp.RBF(3.0))
    assert link.is_symlink() and sp.load(path).lengthscale == 3
    assert path.stat().st_mode & 0o777 == 0o600


@contextlib.contextmanager
def as_ordinary_user():
    """Root may write any file, so it gives up its rights for the while."""
    user = os.geteuid()
    os.seteuid(user or NOBODY)
    try:
        yield
    finally:
        os.seteuid(user)


def test_what_open_would_refuse_is_not_replaced():
    # pytest's own folders are closed to other users.
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).chmod(0o777)
        sp.save(path := folder / "thing", sp.RBF(2.0))
        (link := folder / "link").symlink_to(path)
        (loop := folder / "loop").symlink_to(loop)
        kernel = sp.RBF(3.0)
        path.chmod(0o444)
        for target in (path, link):
            with as_ordinary_user(), pytest.raises(PermissionError, match=target.name):
                sp.save(target, kernel)
        with pytest.raises(OSError, match="symbolic links"):
            sp.save(loop, kernel)
        path.chmod(0o666)
        folder.chmod(0o555)
        with as_ordinary_user(), pytest.raises(PermissionError, match="thing.*folder"):
            sp.save(path, kernel)
        assert sp.load(path).lengthscale == 2 and len(list(folder.iterdir())) == 3
        folder.chmod(0o777)
        with as_ordinary_user():
            sp.save(path, kernel)
        assert sp.load(path).lengthscale == 3


def test_a_replaced_file_keeps_its_owner(tmp_path):
    if os.geteuid() != 0:
        pytest.skip("Only root can give a file away.")
    sp.save(path := tmp_path / "thing", sp.RBF(2.0))
    os.chown(path, NOBODY, NOBODY)
    sp.save(path, sp.RBF(3.0))
    assert (path.stat().st_uid, path.stat().st_gid) == (NOBODY, NOBODY)


def test_the_padding_of_groups_comes_back_as_it_was(tmp_path):
    A = THINGS["block_nystrom"]()
    assert eqx.tree_equal(round_trip(A, tmp_path), A)
