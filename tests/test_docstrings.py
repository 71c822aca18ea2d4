"""Every public function, class and method is documented, with an example that runs."""

import functools
import inspect
import re
from pathlib import Path

import pytest
from marks import cases

import jaxspsd as sp
import jaxspsd.sklearn  # noqa: F401

RECORD = Path(__file__).with_name("public_api.txt").read_text().splitlines()
NAMES = {line.partition("(")[0] for line in RECORD} | set(sp.__all__)
# Every kernel inherits these methods.
INHERITED = (".on", ".along", ".on_sphere")
NAMES = {name for name in NAMES if not name.endswith(INHERITED)}
NAMES |= {f"RBF{method}" for method in INHERITED}
NAMES |= {"KernelMatrix.__matmul__", "Approximation.__matmul__"}


def resolve(name):
    return functools.reduce(
        lambda at, part: getattr(at, part, None), name.split("."), sp
    )


def code_in(text):
    return "\n".join(re.findall(r"```python\n(.*?)```", text, re.S))


@pytest.fixture(scope="module")
def prelude():
    scope = {}
    exec(code_in((Path(__file__).parent.parent / "docs/api.md").read_text()), scope)
    return scope


CALLABLES = sorted(name for name in NAMES if callable(resolve(name)))
COSTLY = [
    "best_of",
    "ensemble",
    "faster_spectral_shift",
    "incomplete_uniform_adaptive2",
    "inexact_spectral_shift",
    "meka",
    "near_optimal",
    "near_optimal_adaptive",
    "uniform_adaptive",
]


@pytest.mark.parametrize("name", cases(CALLABLES, slow=COSTLY))
def test_it_names_its_arguments_and_its_example_runs(name, prelude):
    text = inspect.getdoc(resolve(name))
    listed = text.partition("**Arguments:**")[2]
    for line in RECORD:
        if argument := re.match(rf"{name}\(\w+: (\w+)", line):
            assert re.search(rf"^- (`\w+`, )*`{argument[1]}`", listed, re.M)
    assert inspect.isclass(resolve(name)) or "**Returns:**" in text
    assert code_in(text)
    exec(code_in(text), dict(prelude))
