"""Time the command on a volume in regions, and on a suite of boxes. Print those figures of docs/performance.md.

TNG100 is tiled to make the volume, so its web is known. Run this on an idle machine, with Dask installed.
"""

import argparse
import contextlib
import os
import re
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import torch
from astropy.table import Table

import torchridge as tr

_SIDE = 75  # Of TNG100, in Mpc/h.
_LOG_LINE = re.compile(r"(?:([\w -]+): region \d+|\S+) took ([\d.]+) s")


class Timed(NamedTuple):
    seconds: float
    gatherer_seconds: float  # On the processor, in the command's own process.
    gatherer_gb: float
    worker_gb: float
    stages: dict[str, float]  # The seconds of each one's tasks.

    def __str__(self) -> str:
        return (
            f"{self.seconds:.1f} s; tasks {sum(self.stages.values()):.1f} s; gatherer {self.gatherer_seconds:.1f} s "
            f"and {self.gatherer_gb:.2f} GB; largest worker {self.worker_gb:.2f} GB"
        )


def command(folder: Path, threads: int, *words: object) -> Timed:
    began, gatherer, worker, busy = time.perf_counter(), 0, 0, 0.0
    with (folder / "log").open("w") as log:
        process = psutil.Popen(
            [sys.executable, "-m", "torchridge", "find", *map(str, words), "--overwrite"],
            stdout=log,
            stderr=subprocess.STDOUT,
            env=os.environ | {"OMP_NUM_THREADS": str(threads)},
        )
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                gatherer, busy = max(gatherer, process.memory_info().rss), sum(process.cpu_times()[:2])
                worker = max([worker, *(child.memory_info().rss for child in process.children(recursive=True))])
            time.sleep(0.1)
    text, stages = (folder / "log").read_text(), defaultdict[str, float](float)
    if process.returncode:
        sys.exit(text)
    for stage, seconds in _LOG_LINE.findall(text):
        stages[stage] += float(seconds)
    return Timed(time.perf_counter() - began, busy, gatherer / 1e9, worker / 1e9, dict(stages))


def galaxies() -> np.ndarray:
    path = Path(os.environ["TORCHRIDGE_SHARED"]) / "data" / "tng100_z0.csv"
    return np.asarray(tr.read_catalog(path).positions) % _SIDE


def tiled(folder: Path, tiles: int) -> list[object]:
    """The command's words for so many boxes along each axis."""
    corners = _SIDE * np.array(list(product(range(tiles), repeat=3)))
    Table((corners[:, None] + galaxies()).reshape(-1, 3), names=[*"xyz"]).write(folder / "tiled.fits", overwrite=True)
    return [folder / "tiled.fits", "--box", tiles * _SIDE, "--recipe", "auto", "-o", folder / "web.fits"]


def significant_length(web: tr.Web) -> float:
    return float(web.filaments["LENGTH"][web.filaments["SIGNIFICANT"]].sum())


def own_seconds(samples: list[np.ndarray], side: float) -> list[float]:
    """In a process that is warm."""
    times = []
    for points in [samples[0], *samples]:
        began = time.perf_counter()
        tr.find_filaments(points, box=side, recipe="auto")
        times.append(time.perf_counter() - began)
    return times[1:]


def volume(folder: Path, tiles: int) -> None:
    one, boxes = float(np.median(own_seconds([galaxies()] * 3, _SIDE))), tiles**3
    lengths = [significant_length(tr.find_filaments(galaxies(), box=_SIDE, recipe="auto", seed=s)) for s in range(8)]
    length = lengths[0]  # The default seed's.
    print(f"one box's length {length:.0f}; with eight seeds {np.mean(lengths):.0f} +- {np.std(lengths, ddof=1):.0f}")
    run = command(folder, torch.get_num_threads(), *tiled(folder, tiles), "--workers", 2, "--memory", 3)
    web = tr.read_web(folder / "web.fits")
    print(f"{boxes} boxes in {web.meta['options']['regions']} regions, at {web.meta['bandwidth'][0]:.3f}: {run}")
    print(f"one box {one:.2f} s; cost {run.seconds / one / boxes:.2f}", end="; ")
    print(f"length {significant_length(web) / length / boxes:.4f}; {(folder / 'web.fits').stat().st_size / 1e9:.1f} GB")
    print(", ".join(f"{stage} {seconds:.0f} s" for stage, seconds in run.stages.items()))


def scaling(folder: Path, tiles: int) -> None:
    words = [*tiled(folder, tiles), "--regions", 16]
    one, two = (command(folder, workers, *words, "--workers", workers) for workers in (1, 2))
    print(f"one worker: {one}\ntwo workers: {two}\nspeed-up {one.seconds / two.seconds:.2f}", end="; ")
    tasks = sum(one.stages.values())
    print(f"the gatherer's share of the work {one.gatherer_seconds / (one.gatherer_seconds + tasks):.1%}", end="; ")
    print(f"one worker waits for {1 - tasks / one.seconds:.1%} of the run")


def suite(folder: Path, count: int) -> None:
    every, random = galaxies(), np.random.default_rng(0)
    samples = [random.choice(every, 3000, replace=False) for _ in range(count)]
    paths = [folder / f"box{number}.fits" for number in range(count)]
    for points, path in zip(samples, paths, strict=True):
        Table(points, names=[*"xyz"]).write(path)
    own = sum(own_seconds(samples, _SIDE))
    print(f"{count} boxes' own computing: {own:.1f} s")
    for workers in ([], ["--workers", 2]):
        words = [*paths, "--box", _SIDE, "--recipe", "auto", "-o", folder / "suite", *workers]
        run = command(folder, torch.get_num_threads(), *words)
        print(f"{'two' if workers else 'no'} workers: {run}; cost {run.seconds / own:.2f}")


def main() -> None:
    cases = {"volume": (volume, 7), "scaling": (scaling, 4), "suite": (suite, 200)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    parser.add_argument("--size", type=int, help="boxes along each axis, or boxes in the suite")
    arguments = parser.parse_args()
    if "TORCHRIDGE_SHARED" not in os.environ:
        sys.exit("set TORCHRIDGE_SHARED to the folder that holds data/; see the manual's page on contributing")
    run, size = cases[arguments.case]
    with tempfile.TemporaryDirectory() as folder:
        run(Path(folder), arguments.size or size)


if __name__ == "__main__":
    main()
