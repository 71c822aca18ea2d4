"""Fetch the public data sets into a folder, as `NAME.npz`, or `NAME.csv.gz` if raw."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pooch

from .sources import RAW_TABLES, SOURCES, RawTable, Source


def _download(address: str, folder: str) -> str:
    downloader = pooch.HTTPDownloader(timeout=60)
    return pooch.retrieve(address, None, path=folder, downloader=downloader)


def fetch_raw(source: RawTable, path: Path, prefix: str) -> None:
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        table = pd.read_csv(_download(prefix + source.address, folder))
        if table.shape != source.shape:
            raise ValueError(f"its shape is {table.shape}, and not {source.shape}")
        table.to_csv(draft := Path(folder, path.name), index=False)
        draft.replace(path)


def fetch(source: Source, path: Path, prefix: str) -> None:
    """The file appears only once it is whole, and has the published shape."""
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        files = [_download(prefix + address, folder) for address in source.addresses]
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
    sources = SOURCES | RAW_TABLES
    parser.add_argument("--only", nargs="+", choices=[*sources], default=[*sources])
    parser.add_argument("--mirror", help="a URL that serves each file as URL/host/path")
    given, failed = parser.parse_args(arguments), []
    prefix = f"{given.mirror.rstrip('/')}/" if given.mirror else "https://"
    given.folder.mkdir(parents=True, exist_ok=True)
    pooch.get_logger().setLevel("WARNING")
    for name in given.only:
        get, suffix = (fetch, "npz") if name in SOURCES else (fetch_raw, "csv.gz")
        try:
            if not (path := given.folder / f"{name}.{suffix}").exists():
                get(sources[name], path, prefix)
        except Exception as error:  # Each reader has errors of its own.
            failed.append(name)
            print(f"Skipping {name}: {error}", flush=True)
        else:
            print(f"{name}: {sources[name].credit}", flush=True)
    return failed


if __name__ == "__main__":
    if missing := main():
        sys.exit(f"Not fetched: {', '.join(missing)}. The benchmarks will skip them.")
