"""The examples at a small size, and every block of Python in the README and the manual."""

import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from examples import (
    classes_and_counts,
    demo,
    fill_clouds,
    forecast,
    gauss_newton,
    learn_kernel,
    sample_counts,
    sea_temperature,
    segment_photograph,
    stream,
    sweep,
    thompson,
)

ROOT = Path(__file__).parent.parent
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in p.read_text()
]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    plt.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.slow
def test_the_demo_ranks_the_models():
    errors = demo.main(rows=300, rank=30)
    order = ["diagonal_nystrom", "spectral_shift", "prototype", "nystrom"]
    assert sorted(order, key=errors.get) == order


def test_segments_explain_the_photographs_colours():
    assert segment_photograph.main(stride=12, rank=60) > 0.85
    assert Path("segments.png").exists()


@pytest.mark.slow
def test_the_intervals_under_the_clouds_cover_the_truth():
    assert 0.88 < fill_clouds.main(side=40) < 0.99
    assert Path("clouds.png").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A length scale")  # So few floats resolve no eddy.
def test_the_seas_trend_is_found_and_printed(capsys):
    gp = sea_temperature.main(rows=600, step=15)
    assert abs(gp.coefficients[1] - 25) < 3 * gp.standard_errors[1] < 10
    assert "sunlight" in capsys.readouterr().out and Path("sea.png").exists()


@pytest.mark.slow
def test_the_forecasts_band_covers_the_future():
    assert forecast.main(per_year=11) > 0.85
    assert Path("forecast.png").exists()


@pytest.mark.slow
def test_thompson_sampling_nears_the_minimum():
    assert thompson.main(rounds=4, candidates=250) < 0.5
    assert Path("thompson.png").exists()


@pytest.mark.slow
def test_a_streamed_model_predicts_in_another_process():
    assert stream.main(rows=20_000, chunk=1000) < 0.02


@pytest.mark.slow
def test_the_sweep_finds_an_optimum_inside_its_grid():
    scale, noise = sweep.main(steps=5, rank=30)
    assert 2 < scale < 20 and 0.4 < noise < 0.6


def test_optax_raises_the_bound():
    bounds = learn_kernel.main(steps=40, landmarks=8)
    assert bounds[-1] > bounds[0] + 100


@pytest.mark.slow
def test_the_moons_probabilities_come_true_and_the_rate_is_found():
    assert classes_and_counts.reliability(1000) < 0.05
    assert classes_and_counts.rate_map(2500) < 0.12
    assert Path("reliability.png").exists() and Path("rate.png").exists()


@pytest.mark.slow
def test_nuts_mixes_on_a_vecchia_prior():
    found = sample_counts.main(rows=100, draws=250, rank=6, neighbours=12)[
        "lengthscale"
    ]
    assert found["n_eff"] > 40 and found["r_hat"] < 1.05


@pytest.mark.slow
def test_products_alone_give_the_top_of_the_spectrum():
    assert gauss_newton.main(width=4, rank=200) < 0.02


@pytest.mark.slow
def test_the_notebook_runs():
    cells = json.loads((ROOT / "examples/accelerator.ipynb").read_text())["cells"]
    _, *code = (
        "".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"
    )
    scope = {"ROWS": 1000, "RANK": 40}
    exec("\n".join(code), scope)
    assert scope["curves"]["jaxspsd"][-1][1] < scope["curves"]["scikit-learn"][-1][1]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_its_assertions_hold(page):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.S)
    assert blocks
    exec(compile("\n".join(blocks), page.name, "exec"), {"__name__": "page"})
