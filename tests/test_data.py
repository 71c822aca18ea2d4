"""The benchmarks' data, fetched from a local server of made-up files in each format."""

import bz2
import dataclasses
import functools
import http.server
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import rdata
from sklearn.datasets import dump_svmlight_file

from benchmarks import data, fetch, report
from benchmarks.sources import RAW_TABLES, SOURCES

ROWS = 3
RAW = pd.DataFrame({"town": ["Bern", "Chur"], "area": [1.5, np.nan]})


# For each set that takes more than reading: its source's objects, and what they become.
CLIMATE = ["long", "lat", "MIN", "MAX", "SUP", "WIP", "AET", "DEF"]
TERRAIN = {"xcol": np.array([0.0, 5]), "yrow": np.array([0.0, 5, 10])}
DERIVED = {
    "magic": (
        pd.DataFrame(np.eye(2, 10)).assign(**{"class": ["g", "h"]}),
        {"x": np.eye(2, 10), "y": [0, 1]},
    ),
    "hemlock": (
        {"MI_TSCA": pd.DataFrame(np.eye(2, 8), columns=CLIMATE).assign(TSCA=[1, 0])},
        {"x": np.eye(2, 8), "y": [1, 0]},
    ),
    "letters_labelled": (
        {"LetterRecognition": pd.DataFrame({"lettr": ["T", "A"], "high": [2.0, 8]})},
        {"x": [[2], [8]], "y": [1, 0]},
    ),
    "flight_delays": (
        {
            "nycflights": pd.DataFrame(
                {"year": 2013, "month": [6, 1], "day": [30, 2], "dep_time": [940, 5]}
                | {"dep_delay": [15.0, 10], "origin": ["JFK", "EWR"]}
                | {"distance": [2475.0, 9], "arr_delay": [-4.0, 3]}
            )
        },
        {"x": [[181, 6, 565, 2475, 1], [2, 2, 1435, 9, 0]], "y": [-4, 3]},
    ),
    "trees": (
        {
            "bei": {"x": np.array([1.0, 4, 4]), "y": np.array([2.0, 3, 7])},
            "bei.extra": {
                "elev": {"v": np.arange(6.0).reshape(3, 2), **TERRAIN},
                "grad": {"v": np.ones((3, 2)), **TERRAIN},
            },
        },
        {
            "x": np.c_[[0, 5] * 3, np.repeat([0, 5, 10], 2), range(6), np.ones(6)],
            "y": [1, 0, 0, 2, 0, 0],
            "exposure": [6.25, 6.25, 12.5, 12.5, 6.25, 6.25],
        },
    ),
}


def table(name):
    width = SOURCES[name].shape[1]
    x = np.arange(ROWS * width).reshape(ROWS, width) % 7 / 2
    x[:, -1] *= name != "mnist"  # LIBSVM's format does not show a last column of zeros.
    x[0, -1] *= name != "argo"  # Its days are counted from the first.
    y = np.arange(ROWS) + 1.0
    return x, np.c_[y, -y] if name == "energy" else y


def write(name, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    x, y = table(name)
    if name == "magic":
        DERIVED[name][0].to_csv(path, index=False)
    elif name in DERIVED:
        rdata.write_rda(path, DERIVED[name][0])
    elif "libsvm" in str(path):
        with (bz2.open if path.suffix == ".bz2" else open)(path, "wb") as file:
            dump_svmlight_file(x, y, file, zero_based=False)
    elif name == "argo":
        rows = pd.DataFrame(np.c_[x, y], columns=["lon", "lat", "day", "temp100"])
        rdata.write_rda(path, {"argo2016": rows})
    elif name == "modis":
        cells = pd.DataFrame(
            np.c_[x, y, y], columns=["Lon", "Lat", "MaskTemp", "TrueTemp"]
        )
        cells.loc[1, "MaskTemp"], cells.loc[ROWS] = np.nan, [0, 0, np.nan, np.nan]
        rdata.write_rda(path, {"all.sat.temps": cells.reset_index(drop=True)})
    else:
        options = {
            "header": path.suffix == ".csv",
            "sep": ";" if "wine" in name else ",",
        }
        pd.DataFrame(np.c_[x, y]).to_csv(path, index=False, **options)


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    for name, source in SOURCES.items():
        for address in source.addresses:
            write(name, tmp_path / "served" / address)
        shape = ROWS * len(source.addresses), source.shape[1]
        shape = np.shape(DERIVED[name][1]["x"]) if name in DERIVED else shape
        monkeypatch.setitem(SOURCES, name, dataclasses.replace(source, shape=shape))
    for name, source in RAW_TABLES.items():
        (path := tmp_path / "served" / source.address).parent.mkdir(parents=True)
        RAW.to_csv(path, index=False)
        monkeypatch.setitem(
            RAW_TABLES, name, dataclasses.replace(source, shape=RAW.shape)
        )
    handler = functools.partial(
        http.server.SimpleHTTPRequestHandler, directory=tmp_path / "served"
    )
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield [
            str(tmp_path / "data"),
            "--mirror",
            f"http://127.0.0.1:{server.server_port}",
        ]
        server.shutdown()


def test_every_set_is_converted_with_its_credit_and_then_cached(
    mirror, tmp_path, capsys
):
    assert fetch.main(mirror) == []
    for name, source in SOURCES.items():
        found, (x, y) = data.arrays(tmp_path / "data", name), table(name)
        expected = DERIVED[name][1] if name in DERIVED else {"x": x, "y": y}
        for part, values in expected.items():
            np.testing.assert_array_equal(found[part][-len(values) :], values)
        assert found["credit"] == source.credit
    assert found["test"].tolist() == [False, True, False]
    assert pd.read_csv(tmp_path / "data/california.csv.gz").equals(RAW)
    assert "GET" in capsys.readouterr().err
    assert fetch.main(mirror) == [] and "GET" not in capsys.readouterr().err


def test_a_set_that_is_absent_or_wrong_is_skipped_by_name(mirror, tmp_path, capsys):
    absent, short, page = (
        tmp_path / "served" / SOURCES[name].addresses[0]
        for name in ("pol", "concrete", "letters")
    )
    absent.unlink()
    short.write_text("\n".join(short.read_text().splitlines()[:-1]))
    page.write_text("<html>Moved</html>")
    assert fetch.main(mirror) == ["letters", "concrete", "pol"]
    assert "Skipping concrete: its shape is (2, 8)" in capsys.readouterr().out
    assert len(list((tmp_path / "data").iterdir())) == len(SOURCES | RAW_TABLES) - 3


def test_a_benchmark_skips_what_is_missing_and_runs_the_rest(
    tmp_path, monkeypatch, capsys
):
    np.savez(tmp_path / "letters.npz", x=np.ones((2, 2)))
    monkeypatch.setattr(sys, "argv", ["benchmark", str(tmp_path)])
    seen = []
    report.main(
        "",
        first=lambda run: data.points(run.folder, "mnist"),
        second=lambda run: seen.extend(run.present(data.PAPER_SETTINGS)),
    )
    printed = capsys.readouterr().out
    assert "Skipping first: it needs mnist" in printed and "pendigits" in printed
    assert seen == data.PAPER_SETTINGS[:2]
