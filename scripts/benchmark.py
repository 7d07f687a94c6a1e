"""Measure speed, accuracy and memory beside sconce-scms, and print the tables of docs/performance.md."""

import argparse
import multiprocessing
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import benchmark_cases as cases
import torch
from real_data import data_path

Row = tuple[Any, ...]


def isolated(function: Callable[..., cases.Figures], *arguments: Any) -> cases.Figures:
    """In a fresh process, so that the peak memory is the case's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result()


def seconds(value: float) -> str:
    return f"{value:,.0f} s" if value >= 100 else f"{value:.3g} s"


def measured(figures: cases.Figures, ratio: str) -> Row:
    return seconds(figures["seconds"]), ratio, f"{figures['close']:.2%}", f"{figures['gb']:.2f} GB"


def peers(device: str) -> Iterator[Row]:
    yield "case", "time", "speed-up", "within 0.01 bandwidths", "peak memory"
    for name, label, function in (
        ("slice", "SDSS slice", "DirSCMSLog"),
        ("cone", "light cone", "DirLinSCMSLog"),
        ("flat", "flat 3-D", "SCMSLog"),
    ):
        serial = isolated(cases.peer, name, 1)["seconds"]
        yield f"{label}, `{function}`", seconds(serial), "1", "", ""
        if name == "slice":
            double = isolated(cases.peer, name, 2)["seconds"]
            yield f"{label}, `{function}` in two processes", seconds(double), f"{serial / double:.1f}", "", ""
        for path in ("dense", "float64", "float32") if name == "slice" else ("float32",):
            figures = isolated(cases.ours, name, path, device)
            yield f"{label}, torchridge {path}", *measured(figures, f"{serial / figures['seconds']:,.0f}")
        if name == "slice":
            label = f"{label}, only the {figures['pairs'] / 1e6:.0f} million exponentials needed"
            yield label, seconds(figures["floor"]), f"{serial / figures['floor']:,.0f}", "", ""


def bootstrap(device: str) -> Iterator[Row]:
    yield (
        "starts",
        "100 replicates",
        "over one run",
        "over one without the graph",
        "against the published",
        "peak memory",
    )
    for published in (False, True):
        run = isolated(cases.bootstrap, published, device)
        match = f"correlation {run['correlation']:.3f}, median x {run['median']:.2f}" if published else ""
        ratios = (f"{run['seconds'] / run[key]:.0f} ({seconds(run[key])})" for key in ("single", "bare"))
        yield (
            "published" if published else "default mesh",
            seconds(run["seconds"]),
            *ratios,
            match,
            f"{run['gb']:.2f} GB",
        )


def scaling(device: str, largest: int) -> Iterator[Row]:
    yield "mock", "time", "ratio", "within 0.01 bandwidths", "peak memory"
    for kind, counts in (("slice", (10**5, 10**6, 10**7)), ("box", (10**5, 10**6))):
        times: list[float] = []
        for count in (count for count in counts if count <= largest):
            figures = isolated(cases.recipe, kind, count, device)
            yield (
                f"{kind} of {count:,}",
                *measured(figures, f"{figures['seconds'] / times[-1]:.1f} x the row above" if times else ""),
            )
            times.append(figures["seconds"])
        hard = {"clump": "half in one clump", "outlier": "a far outlier", "wide": "a bandwidth as wide as the field"}
        for case, label in hard.items() if kind == "slice" else ():
            figures = isolated(cases.recipe, case, 10**5, device)
            yield (
                f"slice of 100,000, {label}",
                *measured(figures, f"{figures['seconds'] / times[0]:.1f} x the ordinary one"),
            )


def batches(device: str) -> Iterator[Row]:
    yield "64 catalogues of 1,000", "batched", "speed-up", "within 0.01 bandwidths", "peak memory"
    figures = isolated(cases.batch, device)
    yield (
        f"one by one: {seconds(figures['apart'])}",
        *measured(figures, f"{figures['apart'] / figures['seconds']:.1f}"),
    )


def commands(device: str) -> Iterator[Row]:
    def run(*arguments: Any, repeats: int = 1) -> tuple[float, str]:
        times = []
        for _ in range(repeats):
            with tempfile.TemporaryDirectory() as folder:
                began = time.perf_counter()
                process = subprocess.Popen(
                    [sys.executable, *map(str, arguments)], cwd=folder, stdout=subprocess.DEVNULL
                )
                _, process.returncode, usage = os.wait4(process.pid, 0)
                times.append(time.perf_counter() - began)
            if process.returncode:
                sys.exit(f"{arguments} failed")
        return min(times), f"{usage.ru_maxrss / 2**20:.2f} GB"

    def row(label: str, base: float | None, *arguments: Any, repeats: int = 1) -> Row:
        times[label], memory = run("-m", "torchridge", *arguments, "-q", "--device", device, repeats=repeats)
        return label, seconds(times[label]), f"{times[label] / base:.2f} x `find`" if base else "", memory

    times: dict[str, float] = {}
    slice_file, survey_file = (
        data_path("sdss_z005.txt").resolve(),
        data_path("sdss_dr7_volume_limited.fits").resolve(),
    )
    yield "command", "time", "ratio", "peak memory"
    load, helped = run("-c", "import torch", repeats=3)[0], run("-m", "torchridge", "--help", repeats=3)[0]
    yield "`--help`", seconds(helped), f"{helped / load:.2f} x `import torch`", ""
    yield row(plain := "`find` on the SDSS slice", None, "find", slice_file, repeats=2)
    yield row("the same with `--no-graph`", times[plain], "find", slice_file, "--no-graph", repeats=2)
    yield row("the same with `--plot`", times[plain], "find", slice_file, "--plot", "web.png")
    yield row("`survey` on SDSS DR7", times[plain], "survey", survey_file, "-o", "out")
    yield row("`find --geometry cone` on SDSS DR7", times[plain], "find", survey_file, "--geometry", "cone")


def main() -> None:
    sections = {each.__name__: each for each in (peers, bootstrap, scaling, batches, commands)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--largest", type=float, default=1e7, help="the most galaxies in a mock (default: 1e7)")
    arguments = parser.parse_args()
    # Children inherit their parent's peak memory, so the server that starts them stays small.
    multiprocessing.set_forkserver_preload([])
    print(
        f"{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}, device {arguments.device}"
    )
    for name in arguments.only:
        print(f"\n## {name}\n")
        extra = [arguments.largest] if name == "scaling" else []
        for number, row in enumerate(sections[name](arguments.device, *extra)):
            print("| " + " | ".join(row) + " |" + ("\n" + "| --- " * len(row) + "|") * (number == 0), flush=True)


if __name__ == "__main__":
    main()
