"""Measure the auto recipe on clusters, walls, beams and weights, and print those tables of docs/validation.md."""

import argparse
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from real_data import data_path
from real_surveys import positions, scattered
from scipy.spatial import cKDTree
from scoring import BOX, Row, Tng, distances, print_table, significant_curves, significant_length

import torchridge as tr
from torchridge._geometry.cosmology import Distances
from torchridge._geometry.rows import norm, unit
from torchridge._geometry.sky import sky_angles, unit_vectors

_SKIES: dict[str, tuple[str, dict[str, Any], tuple[str, float, float] | None]] = {
    "the SDSS slice": ("sdss_z005.txt", {}, None),
    "the 6dFGS shell": ("6dfgs_shell.csv", {}, ("Shapley", 201.99, -31.50)),
    "ECO on the sphere": ("eco_dr1.csv", {"geometry": "sphere", "z_range": (0.018, 0.0245)}, ("Coma", 194.95, 27.98)),
}
_FALSE_BEYOND = 1.5  # Bandwidths from every true filament.
_BEAM = 30.0  # Mpc across, at the middle distance.
_COSMOLOGY = Distances("Planck18")


@cache
def sky_web(name: str) -> tr.Web:
    return tr.find_filaments(data_path(_SKIES[name][0]), recipe="auto", **_SKIES[name][1])


def peaks_with_modes(web: tr.Web, count: int = 10) -> int:
    """Of the peaks of the galaxies' own density in the richest groups, how many have a mode within a bandwidth."""
    used = np.asarray(web.galaxies["USED"])
    points, group = web.points("galaxies").numpy()[used], np.asarray(web.galaxies["GROUP"])[used]
    kde = tr.KDE(points, web.bandwidth, tr.Sphere())
    members = (points[group == number] for number in range(count))
    densest = np.array([own[kde.density(own).argmax()] for own in members])
    peaks = np.concatenate([tr.find_modes(kde, start[None]).points.numpy() for start in densest])
    return int(np.sum(cKDTree(web.points("nodes")[web.nodes["MODE"].tolist()]).query(peaks)[0] < web.bandwidth))


def clusters() -> Iterator[Row]:
    yield "sky", "significant degrees", "by the local rate", "richest 10 with a mode", "bandwidths to a filament"
    for name, (_, _, cluster) in _SKIES.items():
        web, reach = sky_web(name), ""
        if cluster:
            apart = distances(web, significant_curves(web), unit_vectors(*cluster[1:]))
            reach = f"{cluster[0]}, {apart / web.bandwidth:.1f}"
        yield name, f"{significant_length(web):,.0f}", f"{local_length(web):,.0f}", str(peaks_with_modes(web)), reach


def local_length(web: tr.Web) -> float:
    return float(web.filaments["LENGTH"][web.filaments["LOCAL_FALSE_RATE"] <= 0.1].sum())


def in_haloes(mock: tr.mocks.Mock, seed: int) -> tr.mocks.Mock:
    return tr.mocks.in_haloes(mock, 0.084, richest=200, index=1.1, seed=seed)


def surroundings() -> Iterator[Row]:
    yield "catalogue", "random null", "local null"
    web = tr.find_filaments(Tng().points, box=BOX, recipe="auto")
    yield "TNG100", f"{significant_length(web):,.0f}", f"{local_length(web):,.0f}"
    for name, make in {
        "flat walls": tr.mocks.walls,
        "curved walls": lambda seed: tr.mocks.walls(bend=5, seed=seed),
        "round clouds": tr.mocks.clouds,
    }.items():
        webs = [tr.find_filaments(in_haloes(make(seed=seed), seed).points, box=60, recipe="auto") for seed in range(5)]
        lengths = ([(BOX / 60) ** 3 * length(web) for web in webs] for length in (significant_length, local_length))
        yield name, *(", ".join(f"{value:,.0f}" for value in own) for own in lengths)


def inside_walls() -> Iterator[Row]:
    yield "null", "truth found", "false length"
    mocks = [in_haloes(tr.mocks.walls(5000, filaments=10, seed=seed), seed) for seed in range(5)]
    for null in ("random", "local"):
        shares = []
        for mock in mocks:
            web = tr.find_filaments(mock.points, box=60, recipe="auto", null=null)
            curves, truth, near = significant_curves(web), mock.truth.numpy(), _FALSE_BEYOND * web.bandwidth
            shares.append(
                [np.mean(distances(web, curves, truth) < near), np.mean(distances(web, truth, curves) > near)]
            )
        yield null, *(", ".join(f"{share:.0%}" for share in column) for column in np.transpose(shares))


def beams() -> Iterator[Row]:
    """Cut from a wide survey of TNG100, and from one of its shuffled groups."""
    tng, seen = Tng(), {"redshifts": (0.05, 0.085), "ra": (20.0, 44.0), "dec": (10.0, 34.0)}
    wide = tr.mocks.survey_of_box(tng.points, BOX, groups=tng.group, **seen)
    shuffled, whole = scattered(wide, wide["GROUP"]), tr.find_filaments(wide, recipe="auto")
    samples = positions(whole.curves[whole.curves["SIGNIFICANT"] & ~whole.curves["EDGE"]])
    radius = _BEAM / 2 / float(_COSMOLOGY.comoving(np.mean(seen["redshifts"])))
    yield "beam", "galaxies", "found again", "significant Mpc", "with its groups shuffled"
    for ra, dec in ((26, 16), (38, 16), (26, 28), (38, 28)):
        axis = unit_vectors(float(ra), float(dec))
        real, false = (rows[norm(unit(positions(rows)) - axis) < radius] for rows in (wide, shuffled))
        web, null = (tr.find_filaments(rows, recipe="auto") for rows in (real, false))
        inner = samples[norm(unit(samples) - axis) < radius - 2 * web.bandwidth / norm(samples)]
        share = np.mean(distances(web, significant_curves(web), inner) < whole.bandwidth)
        lengths = (f"{significant_length(each):,.0f}" for each in (web, null))
        yield f"{ra}, {dec}", f"{len(real):,}", f"{share:.0%}", *lengths


def weighted_survey(seed: int) -> tuple[Table, Table, Table, Table, np.ndarray]:
    """A flux-limited survey and its randoms; the same with incomplete stripes and weights; and the true filaments."""
    rng, field = np.random.default_rng(seed), ((160, 190), (0, 25), (0.025, 0.07))
    shared = {"cell_size": 45, "width": 1.0, "velocities": 0, "seed": seed}
    mock = tr.mocks.voronoi_cone(50_000, *field, clusters=0.03, background=0.4, **shared)
    even = tr.mocks.voronoi_cone(600_000, *field, clusters=0, background=1, **shared)
    tables = []
    for points in (mock.points.numpy(), even.points.numpy()):
        (ra, dec), chance = sky_angles(points), np.exp(-(_COSMOLOGY.comoving(points[:, 3]) - 100) / 90)
        complete = np.where(ra // 3 % 2, 0.85, 1.0)
        columns = {"RA": ra, "DEC": dec, "Z": points[:, 3], "FKP": 1 / (1 + 20 * chance), "COMP": 1 / complete}
        luck = rng.random(len(ra))
        tables += [Table(columns)[luck < chance], Table(columns)[luck < chance * complete]]
    truth = mock.truth.numpy()
    return tables[0], tables[2], tables[1], tables[3], truth[:, :3] * _COSMOLOGY.comoving(truth[:, 3:])


def weights() -> Iterator[Row]:
    yield "survey", "near truth found", "far truth found", "false length"
    figures: dict[str, list[list[float]]] = {"unweighted": [], "incomplete, with weights": []}
    for seed in range(3):
        galaxies, randoms, fewer, fewer_randoms, truth = weighted_survey(seed)
        is_near = norm(truth) < np.median(norm(truth))
        runs = ((galaxies, randoms, None), (fewer, fewer_randoms, "FKP * COMP"))
        for own, (rows, window, weight) in zip(figures.values(), runs, strict=True):
            web = tr.find_filaments(rows, recipe="auto", randoms=window, weight=weight)
            table = web.curves[web.curves["SIGNIFICANT"]]
            apart, nearest = cKDTree(curves := positions(table)).query(truth)
            near = _FALSE_BEYOND * table["BANDWIDTH"].value
            is_found = apart < near[nearest]
            own.append(
                [is_found[is_near].mean(), is_found[~is_near].mean(), np.mean(cKDTree(truth).query(curves)[0] > near)]
            )
    for name, own in figures.items():
        yield name, *(", ".join(f"{share:.0%}" for share in column) for column in np.transpose(own))


def main() -> None:
    tables = {table.__name__: table for table in (clusters, surroundings, inside_walls, beams, weights)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=list(tables), default=list(tables))
    parser.add_argument("--pictures", type=Path, help="a folder in which to draw the three skies")
    arguments = parser.parse_args()
    for name in arguments.only:
        print_table(tables[name]())
    for name, (file, _, _) in _SKIES.items() if arguments.pictures else ():
        sky_web(name).plot(arguments.pictures / f"{Path(file).stem}.png", overwrite=True)


if __name__ == "__main__":
    main()
