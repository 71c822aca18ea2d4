"""The command line, and tables and figures for the terminal or the manual."""

import argparse
import dataclasses
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TypeVar

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from .data import MissingData

ROOT = Path(__file__).parent.parent
T = TypeVar("T")


@dataclasses.dataclass
class Run:
    folder: Path
    quick: bool
    publish: bool
    baseline: Path | None = None

    def present(self, settings: Iterable[T]) -> list[T]:
        """The settings whose data set is in the folder. The rest are skipped by name.

        A setting is a data set's name, or a tuple that starts with one.
        """
        names = {s: s[0] if isinstance(s, tuple) else s for s in settings}
        there = {path.name.partition(".")[0] for path in self.folder.iterdir()}
        found = {s: name in there for s, name in names.items()}
        missing = sorted({names[s] for s, is_there in found.items() if not is_there})
        if not any(found.values()):
            raise MissingData(", ".join(missing))
        if missing:
            print(f"Skipping {', '.join(missing)}: not in {self.folder}.", flush=True)
        return [s for s, is_there in found.items() if is_there]

    def table(
        self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]
    ) -> None:
        """Print a table. If publishing, also put it between its markers in the manual."""
        lines = [header, ["---"] * len(header), *rows]
        text = "\n".join(f"| {' | '.join(map(_cell, line))} |" for line in lines)
        print(f"\n{name}\n{text}\n", flush=True)
        if self.publish:
            start = f"<!-- table {name} -->\n"
            between = re.compile(rf"{start}.*?(?=<!-- end -->)", re.S)
            for page in (ROOT / "docs").glob("*.md"):
                updated, found = between.subn(
                    lambda _: f"{start}\n{text}\n\n", page.read_text()
                )
                if found:
                    page.write_text(updated)

    def figure(self, name: str, figure: Figure) -> None:
        path = ROOT / ("docs/images" if self.publish else "results") / f"{name}.png"
        path.parent.mkdir(exist_ok=True)
        figure.savefig(path, dpi=90)
        plt.close(figure)
        print(f"Drew {path.relative_to(ROOT)}", flush=True)


def _cell(value: object) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def main(description: str | None, **parts: Callable[[Run], None]) -> None:
    """Run the parts that the command line names, or all."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, help="the folder of data sets")
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="small sizes, for minutes")
    mode.add_argument("--publish", action="store_true", help="write into docs/")
    parser.add_argument(
        "--baseline", type=Path, help="a checkout to compare first calls with"
    )
    given = parser.parse_args()
    if not given.folder.is_dir():
        parser.error(f"{given.folder} is not a folder. `make data` makes one.")
    for name in given.only:
        try:
            parts[name](Run(given.folder, given.quick, given.publish, given.baseline))
        except MissingData as missing:
            print(f"Skipping {name}: it needs {missing}, which `make data` fetches.")


Curves = dict[str, list[tuple[float, float]]]


def against(found: dict[str, dict[str, list]], column: int) -> dict[str, Curves]:
    """For `panels`: the last value of each point, against that in `column`."""
    return {
        title: {
            label.replace("`", ""): [(point[column], point[-1]) for point in line]
            for label, line in lines.items()
        }
        for title, lines in found.items()
    }


def panels(
    curves: dict[str, Curves], x: str, y: str, scales: str = "linear linear"
) -> Figure:
    """One panel for each entry of `curves`, with one line of (x, y) for each method."""
    columns = min(len(curves), 4)
    rows = -(-len(curves) // columns)
    size = (max(3.1 * columns, 7), 2.7 * rows + 0.7)
    figure, grid = plt.subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained"
    )
    for axes, (title, lines) in zip(grid.flat, curves.items(), strict=False):
        for (label, points), marker in zip(lines.items(), "osD^v<>PX*hd", strict=False):
            axes.plot(
                *zip(*points, strict=True), marker=marker, markersize=4, label=label
            )
        axes.set(
            title=title, xlabel=x, xscale=scales.split()[0], yscale=scales.split()[1]
        )
        axes.grid(alpha=0.3)
        _plain_ticks(axes)
    for axes in grid.flat[len(curves) :]:
        axes.remove()
    for axes in grid[:, 0]:
        axes.set_ylabel(y)
    legend = grid[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=columns + 1, frameon=False)
    return figure


def _plain_ticks(axes: Axes) -> None:
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            low, high = axis.get_view_interval()
            steps = (
                (1,)
                if high > 60 * low
                else (1, 2, 5)
                if high > 5 * low
                else range(1, 10)
            )
            axis.set_major_locator(LogLocator(subs=tuple(steps)))
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_formatter(NullFormatter())
