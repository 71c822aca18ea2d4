"""Files that are damaged, foreign or absurd. `make fuzz` tries many more."""

import io
import json
import os
import tracemalloc
import zipfile
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
import things

import jaxspsd as sp

VERSION_1 = Path(__file__).with_name("version_1")
ROUNDS = int(os.environ.get("JAXSPSD_FUZZ_ROUNDS", 25))


def rewritten(path, change, name="gp", folder=VERSION_1):
    """A well-formed archive, after `change(header, arrays)`, which may return new text."""
    with np.load(folder / f"{name}.npz") as file:
        arrays = dict(file)
    header = json.loads(str(arrays.pop("header")))
    text = change(header, arrays)
    with open(path, "wb") as file:
        np.savez(
            file, header=text if isinstance(text, str) else json.dumps(header), **arrays
        )
    return path


def damaged(data, random):
    at, data = int(random.integers(len(data))), bytearray(data)
    # Half of the damage goes to the archive's directory, which no checksum covers.
    if random.random() < 0.5:
        at = int(random.integers(data.index(b"PK\x01\x02"), len(data)))
    noise, end = random.bytes(int(random.integers(1, 9))), at + 8
    return [
        data[:at],
        data[:at] + bytes([data[at] ^ 1 << int(random.integers(8))]) + data[at + 1 :],
        data[:at] + noise + data[at + len(noise) :],
        data[:at] + noise + data[at:],
        data[:at] + data[end:],
        data[:at] + b"\xff" * 8 + data[end:],
    ][random.integers(6)]


@pytest.mark.parametrize(("name", "original"), things.FILES.values(), ids=things.FILES)
def test_a_damaged_file_is_refused_by_name_or_read_right(name, original, tmp_path):
    path = tmp_path / "damaged.npz"
    right, random, refused = (
        things.load(name, original),
        np.random.default_rng(list(name.encode())),
        0,
    )
    for _ in range(ROUNDS):
        path.write_bytes(damaged(original.read_bytes(), random))
        try:
            assert eqx.tree_equal(things.load(name, path), right)
        except ValueError as error:
            assert "damaged.npz" in str(error)
            refused += 1
    assert refused > ROUNDS / 2


@pytest.mark.parametrize(("name", "original"), things.FILES.values(), ids=things.FILES)
def test_nonsense_anywhere_in_a_header_gives_no_other_error(name, original, tmp_path):
    random = np.random.default_rng(list(name.encode()))
    nonsense = [
        None,
        -1,
        10**30,
        "os.system",
        [],
        [[1]],
        {},
        {"kind": []},
        0.5,
        "thing.rank",
    ]

    def spoil(node, _):
        while True:
            entry = list(node)[random.integers(len(node))]
            if not isinstance(node[entry], dict) or random.random() < 0.1:
                node[entry] = nonsense[random.integers(len(nonsense))]
                return
            node = node[entry]

    refused = 0
    for _ in range(ROUNDS):
        try:
            things.load(
                name, rewritten(tmp_path / "odd.npz", spoil, name, original.parent)
            )
        except ValueError as error:
            assert "odd.npz" in str(error)
            refused += 1
    assert refused > ROUNDS / 2


WEIGHTS = "thing.weights"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda h, a: h.update(version=3), "newer format version 3"),
        (lambda h, a: h.update(format="other"), "not a jaxspsd file"),
        (lambda h, a: "plain words", "not a jaxspsd file"),
        (lambda h, a: "[" * 100_000, "nesting is deeper"),
        (lambda h, a: " " * (2**22 + 1), "header's size"),
        (lambda h, a: h["thing"].update(kind="os.system"), "unknown kind"),
        (lambda h, a: h["thing"].update(covariance=WEIGHTS), "do not fit"),
        (lambda h, a: h["origin"].update(rows=2**40), "rows cannot be"),
        (
            lambda h, a: h["arrays"][WEIGHTS].update(shape=[2**30, 2**30]),
            "claim a size",
        ),
        (lambda h, a: h["arrays"][WEIGHTS].update(dtype="|O"), "absurd dtype"),
        (lambda h, a: a.update({WEIGHTS: a[WEIGHTS] + 1}), "not the array"),
        (lambda h, a: a.update({WEIGHTS: np.array([print])}), "damaged"),
        (lambda h, a: a.pop(WEIGHTS), "not those that its header lists"),
    ],
)
def test_each_cause_is_named(change, cause, tmp_path):
    with pytest.raises(ValueError, match=f"odd.npz.*{cause}"):
        sp.load(rewritten(tmp_path / "odd.npz", change))


def test_other_programs_files_are_refused(tmp_path):
    np.savez(tmp_path / "theirs.npz", x=np.ones(3))
    np.save(tmp_path / "one.npy", np.ones(3))
    (tmp_path / "empty").touch()
    for name, cause in [
        ("theirs.npz", "not a jaxspsd"),
        ("one.npy", "not an"),
        ("empty", "trunc"),
    ]:
        with pytest.raises(ValueError, match=f"{name}.*{cause}"):
            sp.load(tmp_path / name)
    with pytest.raises(FileNotFoundError):
        sp.load(tmp_path / "absent")


@pytest.mark.parametrize("member", ["header", WEIGHTS])
@pytest.mark.parametrize("is_there", [False, True])
def test_an_absurd_size_takes_no_memory(member, is_there, tmp_path):
    dtype, shape = ("<U25000000", ()) if member == "header" else ("<f4", (25_000_000,))
    claim = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        claim, {"descr": dtype, "fortran_order": False, "shape": shape}
    )
    path = tmp_path / "bomb.npz"
    with (
        zipfile.ZipFile(VERSION_1 / "gp.npz") as old,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new,
    ):
        for name in old.namelist():
            bomb = (
                claim.getvalue() + bytes(10**8 * is_there)
                if name == f"{member}.npy"
                else None
            )
            new.writestr(name, bomb or old.read(name))
    tracemalloc.start()
    with pytest.raises(ValueError, match="bomb.npz"):
        sp.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def claim(entry, value):
    """A change that sets `entry` wherever the header has it."""

    def change(node, _=None):
        for name, part in node.items():
            if name == entry and not (name == "rows" and isinstance(part, str)):
                node[name] = value
            elif isinstance(part, dict) and name != "arrays":
                change(part)

    return change


def empty_rows(header, arrays):
    """Points of no coordinates, which take no bytes however many there are."""
    header["origin"]["rows"] = n = 10**7
    for name, entry in header["arrays"].items():
        if entry["shape"][:1] == [40]:
            arrays[name] = np.zeros((n, 0), entry["dtype"])
            entry.update(shape=[n, 0], crc32=0)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("gp_vecchia", claim("rows", 10**7), "do not fit"),
        ("gp_blocks", claim("rows", 10**7), "do not fit"),
        ("ridge", empty_rows, "along one axis"),
        ("gp", claim("rows", 3), "`rows`"),
        ("vecchia", claim("neighbours_asked", 9), "`neighbours_asked`"),
        ("gp_vecchia", claim("neighbours_asked", 10**9), "`neighbours_asked`"),
        ("gp", claim("point_shape", [10**9]), "`point_shape`"),
        ("array", claim("point_shape", [41]), "`point_shape`"),
        ("gp", claim("columns", ["only"]), "`columns`"),
        ("gp_named", claim("positions", [2]), "kernel does not fit"),
        ("gp_named", claim("slice", []), "slice cannot be"),
        ("gp_meka", claim("is_vector", True), "`is_vector`"),
        ("gp", claim("row_hashes", "thing.features.rows"), "do not fit"),
    ],
)
def test_a_header_is_held_against_the_arrays_first(name, change, cause, tmp_path):
    path = rewritten(tmp_path / "odd.npz", change, name)
    sp.load(VERSION_1 / f"{name}.npz")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"odd.npz.*{cause}"):
            sp.load(path)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_a_header_cannot_claim_another_precision(x64, tmp_path):
    with pytest.raises(ValueError, match="`dtype`"):
        sp.load(rewritten(tmp_path / "odd.npz", claim("dtype", "float64")))
