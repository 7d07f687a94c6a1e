"""Time the command on a volume in regions, and on a suite of boxes. Print the manual's figures for those.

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
from functools import partial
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
        stages[stage.strip()] += float(seconds)
    return Timed(time.perf_counter() - began, busy, gatherer / 1e9, worker / 1e9, dict(stages))


def galaxies() -> np.ndarray:
    path = Path(os.environ["TORCHRIDGE_SHARED"]) / "data" / "tng100_z0.csv"
    return np.asarray(tr.read_catalog(path).positions) % _SIDE


def tiled(folder: Path, tiles: int) -> list[object]:
    """The command's words for so many boxes along each axis."""
    corners = _SIDE * np.array(list(product(range(tiles), repeat=3)))
    Table((corners[:, None] + galaxies()).reshape(-1, 3), names=[*"xyz"]).write(folder / "tiled.fits", overwrite=True)
    return [folder / "tiled.fits", "--box", tiles * _SIDE, "--recipe", "auto", "-o", folder / "web.fits"]


def lengths(web: tr.Web) -> np.ndarray:
    """Of all filaments, and of the significant ones."""
    length = np.asarray(web.filaments["LENGTH"])
    return np.array([length.sum(), length[web.filaments["SIGNIFICANT"]].sum()])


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
    # Each tile meets the mesh at another offset, so it is compared with shifted boxes too.
    shifts = [0, *np.random.default_rng(0).uniform(0, _SIDE, (16, 3))]
    webs = (tr.find_filaments((galaxies() + shift) % _SIDE, box=_SIDE, recipe="auto") for shift in shifts)
    plain, *shifted = map(lengths, webs)
    print(f"lengths of one box {plain.round()}; shifted {np.mean(shifted, 0).round()} +- {np.std(shifted, 0).round()}")
    run = command(folder, torch.get_num_threads(), *tiled(folder, tiles), "--workers", 2, "--memory", 3)
    web = tr.read_web(folder / "web.fits")
    print(f"{boxes} boxes in {web.meta['options']['regions']} regions, at {web.meta['bandwidth'][0]:.3f}: {run}")
    size, each = (folder / "web.fits").stat().st_size / 1e9, lengths(web) / boxes
    print(f"one box {one:.2f} s; cost {run.seconds / one / boxes:.2f}; result {size:.1f} GB")
    print(f"lengths over one box's {(each / plain).round(4)}; over shifted {(each / np.mean(shifted, 0)).round(4)}")
    print(", ".join(f"{stage} {seconds:.0f} s" for stage, seconds in run.stages.items()))


def scaling(folder: Path, tiles: int, repeats: int) -> None:
    words = [*tiled(folder, tiles), "--regions", 16]
    pairs = []
    for _ in range(repeats):
        pairs.append([command(folder, workers, *words, "--workers", workers) for workers in (1, 2)])
        print(*pairs[-1], sep="\n")
    one, two = (min(runs) for runs in zip(*pairs, strict=True))  # Other users of a machine only ever slow a run.
    print(f"the fastest of each: speed-up {one.seconds / two.seconds:.2f}", end="; ")
    tasks = sum(one.stages.values())
    # The tasks are the same, so this is the machine's own loss when both of its processors are busy.
    print(f"tasks side by side take {sum(two.stages.values()) / tasks:.2f} times as long")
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


def agreement(_: Path, regions: int) -> None:
    samples = {
        "sdss_z005.txt": ({}, {}),
        "tng100_z0.csv": ({"box": _SIDE}, {"bandwidth": 1}),
        "sdss_dr7_volume_limited.fits": ({}, {"geometry": "flat", "bandwidth": "3Mpc"}),
    }
    for name, (always, published) in samples.items():
        catalog = tr.read_catalog(Path(os.environ["TORCHRIDGE_SHARED"]) / "data" / name)
        for options in (always | published, always | {"recipe": "auto"}):
            whole, split = (tr.find_filaments(catalog, **options, **more) for more in ({}, {"regions": regions}))
            counts = [int(web.filaments["SIGNIFICANT"].sum()) for web in (whole, split)]
            print(f"{name} {options}: {share_found(whole, split):.2%} found", end="; ")
            print(f"length {lengths(split)[1] / lengths(whole)[1]:.4f}; significant filaments {counts}")


def share_found(whole: tr.Web, split: tr.Web) -> float:
    """Of the whole run's significant curves, within a quarter of a bandwidth of the other's."""
    curves, (width, *_) = whole.curves[whole.curves["SIGNIFICANT"]], whole.meta["bandwidth"]
    positions = [name for name in ("RA", "DEC", "REDSHIFT") if name in curves.colnames] or [*"XYZ"]
    distance = split.nearest(curves[positions], anywhere=True)["DISTANCE"]
    width = np.degrees(width) if whole.meta["geometry"] == "sphere" else width
    return float(np.mean(distance < 0.25 * (curves["BANDWIDTH"] if "BANDWIDTH" in curves.colnames else width)))


def main() -> None:
    sizes = {"volume": 7, "scaling": 4, "suite": 200, "agreement": 8}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=sizes)
    parser.add_argument("--size", type=int, help="boxes along each axis, boxes in the suite, or regions to compare")
    parser.add_argument("--repeats", type=int, default=3, help="of the pair of runs in scaling")
    arguments = parser.parse_args()
    if "TORCHRIDGE_SHARED" not in os.environ:
        sys.exit("set TORCHRIDGE_SHARED to the folder that holds data/; see the manual's page on contributing")
    cases = {
        "volume": volume,
        "scaling": partial(scaling, repeats=arguments.repeats),
        "suite": suite,
        "agreement": agreement,
    }
    with tempfile.TemporaryDirectory() as folder:
        cases[arguments.case](Path(folder), arguments.size or sizes[arguments.case])


if __name__ == "__main__":
    main()
