"""Fetch the public data sets into a folder, each as `NAME.npz` with its credit."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pooch

from .sources import SOURCES, Source


def fetch(source: Source, path: Path, prefix: str) -> None:
    """The file appears only once it is whole, and has the published shape."""
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        downloader = pooch.HTTPDownloader(timeout=60)
        files = [
            pooch.retrieve(prefix + address, None, path=folder, downloader=downloader)
            for address in source.addresses
        ]
        parts = [source.read(file, source.shape[1]) for file in files]
        arrays = {name: np.concatenate([p[name] for p in parts]) for name in parts[0]}
        if (shape := arrays["x"].shape) != source.shape or not arrays["y"].size:
            raise ValueError(
                f"its shape is {shape}, and not {source.shape} with a target"
            )
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError("it has missing values")
        draft = Path(folder, path.name)
        np.savez_compressed(
            draft, credit=source.credit, source=source.addresses, **arrays
        )
        draft.replace(path)


def main(arguments: list[str] | None = None) -> list[str]:
    """Returns the names of the sets that could not be had."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--only", nargs="+", choices=list(SOURCES), default=list(SOURCES)
    )
    parser.add_argument("--mirror", help="a URL that serves each file as URL/host/path")
    given, failed = parser.parse_args(arguments), []
    prefix = f"{given.mirror.rstrip('/')}/" if given.mirror else "https://"
    given.folder.mkdir(parents=True, exist_ok=True)
    pooch.get_logger().setLevel("WARNING")
    for name in given.only:
        try:
            if not (path := given.folder / f"{name}.npz").exists():
                fetch(SOURCES[name], path, prefix)
        except Exception as error:  # Each reader has errors of its own.
            failed.append(name)
            print(f"Skipping {name}: {error}", flush=True)
        else:
            print(f"{name}: {SOURCES[name].credit}", flush=True)
    return failed


if __name__ == "__main__":
    if missing := main():
        sys.exit(f"Not fetched: {', '.join(missing)}. The benchmarks will skip them.")
