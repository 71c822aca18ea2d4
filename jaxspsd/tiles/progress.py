"""A progress bar, drawn with carriage returns so that notebooks show it too."""

import functools
import sys

import jax
from jaxtyping import Array

from ..inputs.checks import caller

_WIDTH = 30


class _Bar:
    def __init__(self, label: str, total: int):
        self.label, self.total, self.drawn = label, total, -1

    def draw(self, done: Array, is_drawing: Array) -> None:
        percent = min(100 * int(done) // self.total, 100)
        if not is_drawing or percent == self.drawn:
            return
        self.drawn = percent
        bar = "#" * (_WIDTH * percent // 100)
        end = "\n" if percent == 100 else ""
        print(
            f"\r{self.label} [{bar:<{_WIDTH}}] {percent:3d}%", end=end, file=sys.stderr
        )
        sys.stderr.flush()


def draw_progress(done: Array, total: int, is_drawing: Array | bool = True) -> None:
    """Draw `done` out of `total` from inside a loop, on the device that `is_drawing`."""
    jax.debug.callback(_Bar(caller(), total).draw, done, is_drawing)


def _print_pass(label: str, count: Array, error: Array) -> None:
    print(f"{label} pass {int(count)}: error {float(error):.2g}", file=sys.stderr)


def draw_pass(count: Array, error: Array) -> None:
    """From inside a loop, write a line on how far a refinement has come."""
    jax.debug.callback(functools.partial(_print_pass, caller()), count, error)
