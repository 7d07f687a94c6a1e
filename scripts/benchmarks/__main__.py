"""Measure speed, accuracy and memory, and print the tables of docs/performance.md.

Each case runs in a process of its own, once the loops are compiled. Times are medians.
"""

import argparse
import os
import pickle
import platform
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from cases import SECTIONS, Case
from measuring import Figures

_HERE = Path(__file__).resolve().parent
_ROOT = _HERE.parents[1]
_CHILD = "import pickle, sys, cases; pickle.dump(cases.run(*sys.argv[2:]), open(sys.argv[1], 'wb'))"


def run_case(source: Path, scratch: Path, section: str, number: int, arguments: argparse.Namespace) -> Figures:
    """On the torchridge in `source`."""
    path = os.pathsep.join(map(str, (source, _HERE, _HERE.parent)))
    words = map(str, (scratch / "figures", section, number, arguments.repeats, arguments.device))
    subprocess.run(
        [sys.executable, "-c", _CHILD, *words], env=os.environ | {"PYTHONPATH": path}, cwd=scratch, check=True
    )
    return pickle.loads((scratch / "figures").read_bytes())


def median(figures: Figures) -> float:
    return float(np.median(figures["times"]))


def seconds(figures: Figures) -> str:
    value = median(figures)
    return f"{value:,.0f} s" if value >= 100 else f"{value:.3g} s"


def agreement(before: Figures, now: Figures) -> str:
    """The share of ridge points within 0.01 bandwidths of the earlier ones, and the changes in length."""
    if "points" not in now:
        return before.get("note", "")
    _, old, new = np.intersect1d(before["start"], now["start"], return_indices=True)
    gaps = now["points"][new] - before["points"][old]
    if period := now["period"]:
        gaps -= period * np.round(gaps / period)
    held = np.count_nonzero(np.linalg.norm(gaps, axis=1) < 0.01) / max(len(before["start"]), len(now["start"]))
    changes = [f"{name} {now[name] / before[name] - 1:+.1%}" for name in ("length", "significant") if name in now]
    return ", ".join([f"{held:.2%} held", *changes, before.get("note", "")]).rstrip(", ")


def table(section: str, scratch: Path, arguments: argparse.Namespace) -> Iterator[list[str]]:
    header = ["case", "time", "runs", "ratio", "peak memory", "note"]
    yield header + [arguments.beside, "speed-up", "agreement"] * bool(arguments.beside)
    yield ["---"] * (len(header) + 3 * bool(arguments.beside))
    done: dict[Case, Figures] = {}
    for number, case in enumerate(SECTIONS[section]):
        before = (
            run_case(scratch / "earlier", scratch, section, number, arguments)
            if arguments.beside and case.is_ours
            else None
        )
        done[case] = now = run_case(_ROOT, scratch, section, number, arguments)
        ratio = f"{median(now) / median(done[SECTIONS[section][case.base]]):.3g}" if case.base is not None else ""
        row = [case.label, seconds(now), str(len(now["times"])), ratio, f"{now['gb']:.2f} GB", now.get("note", "")]
        if before:
            row += [seconds(before), f"{median(before) / median(now):.2f}", agreement(before, now)]
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), help="these sections")
    parser.add_argument("--beside", metavar="COMMIT", help="run each case on this commit too, and compare the answers")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--repeats", type=int, default=5, help="the most runs of a case; a slow one has fewer")
    arguments = parser.parse_args()
    if "TORCHRIDGE_SHARED" not in os.environ:
        sys.exit("set TORCHRIDGE_SHARED to the folder that holds data/; see the manual's page on contributing")
    os.environ["TORCHRIDGE_SHARED"] = os.path.abspath(os.environ["TORCHRIDGE_SHARED"])
    print(f"{platform.machine()}, {os.cpu_count()} processors, device {arguments.device}")
    with tempfile.TemporaryDirectory() as folder:
        if arguments.beside:
            archive = subprocess.check_output(
                ["git", "archive", "--prefix=earlier/", arguments.beside, "torchridge"], cwd=_ROOT
            )
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for section in arguments.only:
            print(f"\n## {section}\n")
            for row in table(section, Path(folder), arguments):
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
