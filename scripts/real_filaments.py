"""Measure how real the filaments of the auto recipe are, and print those tables of docs/validation.md."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from real_data import data_path, sky_points
from scipy.stats import spearmanr
from scoring import (
    BOX,
    Row,
    Tng,
    capture,
    distances,
    friends_of_friends,
    placed,
    print_table,
    significant_curves,
    significant_length,
)

import torchridge as tr
from torchridge._web.sampling.footprint import InferredFootprint

_FALSE_BEYOND = 1.5  # Bandwidths from every true filament.
_webs: dict[str, tr.Web] = {}


def auto(name: str, points: Any, **options: Any) -> tr.Web:
    if name not in _webs:
        _webs[name] = tr.find_filaments(points, recipe="auto", **options)
    return _webs[name]


def shuffled(points: np.ndarray, linking_length: float) -> np.ndarray:
    group = friends_of_friends(points, linking_length * BOX / len(points) ** (1 / 3), BOX)
    return (points + BOX * np.random.default_rng(0).random((group.max() + 1, 3))[group]) % BOX


def clumps(geometry: tr.Geometry, centres: np.ndarray, size: float, count: int) -> np.ndarray:
    rows = torch.from_numpy(centres)
    return tr.mocks.in_haloes(tr.mocks.Mock(geometry, rows, *[rows[:0]] * 3), size).points.numpy()[:count]


def nulls() -> Iterator[Row]:
    points, sky, rng = Tng().points, sky_points("sdss_z005.txt"), np.random.default_rng(0)
    uniform, directions = BOX * rng.random(points.shape), InferredFootprint(tr.Sphere(), sky).draw(len(sky), rng)
    cases = {
        "TNG100": points,
        "its groups shuffled, linked at 0.2": shuffled(points, 0.2),
        "its groups shuffled, linked at 0.3": shuffled(points, 0.3),
        "Gaussian clumps of size 0.12 Mpc/h": clumps(tr.Euclidean(3, box=BOX), uniform, 0.12, len(points)),
        "uniform points": uniform,
        "the SDSS slice": sky,
        **{
            f"clumps of size {size} deg on its sky": clumps(tr.Sphere(), directions, size, len(sky))
            for size in (0.05, 0.1, 0.2)
        },
    }
    yield "catalogue", "bandwidth", "significant length", "by the published recipe"
    for name, rows in cases.items():
        options = {"box": BOX} if len(rows) == len(points) else {"geometry": "sphere"}
        web, published = auto(name, rows, **options), tr.find_filaments(rows, **options)
        width = web.bandwidth if "box" in options else np.degrees(web.bandwidth)
        yield name, f"{width:.2f}", *(f"{significant_length(each):,.0f}" for each in (web, published))


def held_out() -> Iterator[Row]:
    tng = Tng()
    yield "sample", "bandwidth", "length, Mpc/h", "capture", "rival at that length", "ratio"
    web = auto("training", tng.points[~tng.held_out], box=BOX)
    own, length = capture(web, tng.held_out_centres), significant_length(web)
    rival = tng.disperse_capture(length)
    yield (
        "galaxies",
        f"{web.bandwidth:.2f}",
        f"{length:,.0f}",
        f"{own:.3f}",
        f"DisPerSE, {rival:.3f}",
        f"{own / rival:.2f}",
    )
    web, published = auto("haloes", tng.training_centres, box=BOX), tr.find_filaments(tng.training_centres, box=BOX)
    length = min(significant_length(web), float(published.filaments["LENGTH"].sum()))
    own = capture(web, tng.held_out_centres, length, web.filaments["FALSE_RATE"])
    rival = capture(published, tng.held_out_centres, length, -published.filaments["SIGNIFICANCE"])
    yield (
        "haloes",
        f"{web.bandwidth:.2f}",
        f"{length:,.0f}",
        f"{own:.3f}",
        f"published, {rival:.3f}",
        f"{own / rival:.2f}",
    )


def with_isolated_clusters(mock: tr.mocks.Mock, size: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The mock in haloes, with clusters of 300 galaxies at the centres of its four widest cells; and those centres."""
    centres = mock.cells[tr.metrics.distance_to_ridge(mock.cells, mock.truth, mock.geometry).argsort()[-4:]]
    rich = tr.mocks.Mock(mock.geometry, centres, mock.truth, mock.nodes, mock.cells)
    parts = tr.mocks.in_haloes(mock, size, seed=seed), tr.mocks.in_haloes(rich, size, index=1e-6, seed=seed)
    return np.concatenate([part.points for part in parts]), centres.numpy()


def mocks() -> Iterator[Row]:
    yield "mock", "truth found", "false at a rate of 0.1", "at 0.05", "isolated clusters with a filament"
    cases = {
        "box": (lambda seed: tr.mocks.voronoi_box(4000, cells=8, width=0.7, clusters=0.05, seed=seed), 0.12),
        "sky": (lambda seed: tr.mocks.voronoi_sky(4000, width=0.25, background=0.3, clusters=0.05, seed=seed), 0.03),
        "cone": (
            lambda seed: tr.mocks.voronoi_cone(
                5000, (160, 190), (0, 20), width=1.0, clusters=0.05, velocities=0, seed=seed
            ),
            0.15,
        ),
        "cone, 4 times as sparse": (
            lambda seed: tr.mocks.voronoi_cone(5000, width=1.0, clusters=0.05, velocities=0, seed=seed),
            0.15,
        ),
    }
    for name, (make, size) in cases.items():
        figures = []
        for seed in range(3):
            points, isolated = with_isolated_clusters(mock := make(seed), size, seed)
            web = tr.find_filaments(points, geometry=mock.geometry, recipe="auto")
            width = web.meta["bandwidth_mpc"][0] if name.startswith("cone") else web.bandwidth
            truth, curves = placed(web, mock.truth), placed(web, web.points("curves"))
            near = distances(web, significant_curves(web), truth) < _FALSE_BEYOND * width
            is_false = distances(web, truth, curves) > _FALSE_BEYOND * width
            rate = np.asarray(web.filaments["FALSE_RATE"])[web.curves["FILAMENT"]]
            grown = distances(web, significant_curves(web), placed(web, isolated)) < 2 * width
            shares = [is_false[rate <= cut].sum() / max((rate <= cut).sum(), 1) for cut in (0.1, 0.05)]
            figures.append([f"{near.mean():.0%}", *(f"{share:.1%}" for share in shares), str(grown.sum())])
        yield name, *(", ".join(column) for column in zip(*figures, strict=True))


def clusters() -> Iterator[Row]:
    tng = Tng()
    order = np.argsort(-tng.richness, kind="stable")[:1000]
    crossings = np.asarray(auto("TNG100", tng.points, box=BOX).connectivity(tng.centres[order], 2)["CONNECTIVITY"])
    yield "groups by rank", "galaxies", "with a filament at 2 Mpc/h", "mean connectivity"
    for first, last in ((0, 25), (25, 100), (100, 300), (300, 1000)):
        own, richness = crossings[first:last], tng.richness[order[first:last]]
        yield (
            f"{first + 1} to {last}",
            f"{richness[-1]} to {richness[0]}",
            f"{np.mean(own > 0):.0%}",
            f"{own.mean():.2f}",
        )
    yield "rank correlation in the first 100", "", "", f"{spearmanr(tng.richness[order[:100]], crossings[:100])[0]:.2f}"


def units() -> Iterator[Row]:
    yield "sample", "significant length", "with positions times 1,000"
    web, scaled = auto("TNG100", Tng().points, box=BOX), auto("scaled", 1000 * Tng().points, box=1000 * BOX)
    yield "TNG100", f"{significant_length(web):,.2f}", f"{significant_length(scaled):,.0f}"


def picture(path: Path) -> None:
    from matplotlib.figure import Figure

    points, (low, high) = Tng().points, (20.0, 35.0)
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    cases = {"TNG100": points, "its groups shuffled, linked at 0.2": shuffled(points, 0.2)}
    for axes, (name, rows) in zip(figure.subplots(1, 2), cases.items(), strict=True):
        curves = significant_curves(web := auto(name, rows, box=BOX))
        axes.scatter(*rows[(rows[:, 2] > low) & (rows[:, 2] < high), :2].T, s=1.5, color="#3d4654", linewidths=0)
        axes.scatter(*curves[(curves[:, 2] > low) & (curves[:, 2] < high), :2].T, s=2, color="#c4301c", linewidths=0)
        title = f"{name}: {significant_length(web):,.0f} Mpc/h"
        axes.set(xlim=(0, BOX), ylim=(0, BOX), aspect="equal", title=title, xlabel="X [Mpc/h]", ylabel="Y [Mpc/h]")
    figure.savefig(path, dpi=110)


def main() -> None:
    tables = {table.__name__: table for table in (nulls, held_out, mocks, clusters, units)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=list(tables), default=list(tables))
    parser.add_argument("--picture", type=Path, help="where to draw the real and the shuffled box")
    arguments = parser.parse_args()
    data_path("")
    for name in arguments.only:
        print_table(tables[name]())
    if arguments.picture:
        picture(arguments.picture)


if __name__ == "__main__":
    main()
