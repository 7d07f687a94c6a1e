"""Measure the recipes on redshift surveys, and print those tables of docs/validation.md."""

import argparse
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from astropy.cosmology import Planck18
from astropy.table import Table
from real_data import data_path
from scipy.spatial import cKDTree
from scoring import BOX, Row, Tng, best_curves, distances, friends_of_friends, print_table, significant_length

import torchridge as tr
from torchridge._geometry.cosmology import Distances
from torchridge._geometry.rows import dot, norm, unit
from torchridge._geometry.sky import sky_angles, unit_vectors
from torchridge._web.sampling.footprint import InferredFootprint

_DR7 = "sdss_dr7_volume_limited.fits"
_COMA = {"RA": [194.95], "DEC": [27.98], "REDSHIFT": [0.0231]}
_PATCH = {"ra": (0.0, 180.0), "dec": (0.0, 90.0)}
_COSMOLOGY = Distances("Planck18")


def positions(table: Any, column: str = "REDSHIFT") -> np.ndarray:
    return unit_vectors(table["RA"].value, table["DEC"].value) * _COSMOLOGY.comoving(table[column].value)[:, None]


def along_sight(web: tr.Web) -> float:
    """The share of the significant length within |cos| > 0.9 of the line of sight. An isotropic web has a tenth."""
    curves = web.curves[web.curves["SIGNIFICANT"]]
    placed, is_step = positions(curves), np.diff(curves["FILAMENT"]) == 0
    steps, middles = np.diff(placed, axis=0)[is_step], (placed[1:] + placed[:-1])[is_step]
    return float(np.average(np.abs(dot(unit(steps), unit(middles))) > 0.9, weights=norm(steps)))


def observed(redshifts: tuple[float, float], **options: Any) -> tuple[Table, Table]:
    """A survey of TNG100 without its held-out groups, and one row for each of those, at its true place."""
    tng = Tng()
    training = tr.mocks.survey_of_box(
        tng.points[~tng.held_out], BOX, redshifts, groups=tng.group[~tng.held_out], **options
    )
    within = {name: options[name] for name in ("ra", "dec") if name in options}
    return training, tr.mocks.survey_of_box(tng.held_out_centres, BOX, redshifts, velocities=0, **within)


@cache
def mock_web(velocities: float, compress: bool) -> tr.Web:
    galaxies = observed((0.005, 0.028), velocities=velocities, **_PATCH)[0]
    return tr.find_filaments(galaxies, recipe="auto", bandwidth="2Mpc", compress_fingers=compress)


@cache
def real_web(name: str, bandwidth: str, compress: bool = True) -> tr.Web:
    return tr.find_filaments(data_path(name), recipe="auto", bandwidth=bandwidth, compress_fingers=compress)


def fingers() -> Iterator[Row]:
    yield "sample", "along the line of sight, as observed", "compressed", "significant length, Mpc"
    for name, make in {
        "ECO at 2 Mpc": lambda compress: real_web("eco_dr1.csv", "2Mpc", compress),
        "SDSS DR7 at 3 Mpc": lambda compress: real_web(_DR7, "3Mpc", compress),
        "a mock of TNG100 at 2 Mpc": lambda compress: mock_web(1, compress),
        "the same without velocities": lambda compress: mock_web(0, compress),
    }.items():
        yield (
            name,
            f"{along_sight(make(False)):.1%}",
            f"{along_sight(make(True)):.1%}",
            f"{significant_length(make(True)):,.0f}",
        )


def diffuse() -> Iterator[Row]:
    """The mock of docs/examples/survey.md, and the same with haloes twice as wide."""
    haloes = tr.mocks.voronoi_box(8000, box=80, cells=12, width=0.7, clusters=0.05)
    seen = {"redshifts": (0.008, 0.036), "ra": (140, 220), "dec": (0, 16), "magnitude_limit": 17}
    yield "haloes' size", "along the line of sight, without velocities", "as observed", "compressed"
    for size in (0.05, 0.1):
        box, shares = tr.mocks.in_haloes(haloes, size, richest=100), []
        for velocities, compress in ((0, False), (1, False), (1, True)):
            galaxies = tr.mocks.survey_of_box(box.points, 80, groups=box.haloes, velocities=velocities, **seen)
            shares.append(f"{along_sight(tr.find_filaments(galaxies, recipe='auto', compress_fingers=compress)):.0%}")
        yield str(size), *shares


def coma() -> Iterator[Row]:
    yield "ECO at 2 Mpc", "Mpc from Coma to a node", "significant Mpc along its finger"
    for compress in (False, True):
        web = real_web("eco_dr1.csv", "2Mpc", compress)
        centre, curves = (positions(Table(_COMA))[0], web.curves[web.curves["SIGNIFICANT"]])
        placed, is_step = positions(curves), np.diff(curves["FILAMENT"]) == 0
        steps, offset = np.diff(placed, axis=0)[is_step], placed[1:][is_step] - centre
        is_finger = (
            (norm(np.cross(offset, unit(centre))) < 3)
            & (norm(offset) < 30)
            & (np.abs(unit(steps) @ unit(centre)) > 0.9)
        )
        node = norm(positions(web.nodes) - centre).min()
        yield "compressed" if compress else "as observed", f"{node:.1f}", f"{norm(steps)[is_finger].sum():.1f}"


def capture() -> Iterator[Row]:
    truth = positions(observed((0.005, 0.028), **_PATCH)[1])
    webs = {"no velocities": mock_web(0, False), "as observed": mock_web(1, False), "compressed": mock_web(1, True)}
    length = min(map(significant_length, webs.values()))
    yield "the mock", f"capture at {length:,.0f} Mpc"
    for name, web in webs.items():
        curves = best_curves(web, length, web.filaments["FALSE_RATE"])
        yield name, f"{np.mean(distances(web, curves, truth) < 1 / Planck18.h):.3f}"


@cache
def flux_limited() -> tuple[Table, Table]:
    return observed((0.006, 0.036), magnitude_limit=14, ra=(0, 360), dec=(-20, 90))


def growth() -> Iterator[Row]:
    galaxies, held_out = flux_limited()
    truth, rng = positions(held_out), np.random.default_rng(0)
    anywhere = unit(truth)[rng.permutation(len(truth))]
    anywhere = (
        unit_vectors(
            360 * rng.random(len(truth)), np.degrees(np.arcsin(rng.uniform(anywhere[:, 2].min(), 1, len(truth))))
        )
        * norm(truth)[:, None]
    )
    edges = np.linspace(norm(truth).min(), norm(truth).max(), 4)
    shells, counts = np.digitize(norm(truth), edges[1:-1]), np.histogram(norm(positions(galaxies)), 12)
    density = counts[0] / np.diff(counts[1] ** 3)
    yield f"bandwidth; the density falls {density[0] / density[-1]:.0f}-fold", "near", "middle", "far"
    for bandwidth in ("auto", "2Mpc", "3Mpc", "4.5Mpc", "6.5Mpc"):
        web = tr.find_filaments(galaxies, recipe="auto", bandwidth=bandwidth)
        own, chance = (distances(web, best_curves(web), rows) for rows in (truth, anywhere))
        name = "{:.1f} to {:.1f} Mpc".format(*web.meta["bandwidth_range"]) if bandwidth == "auto" else bandwidth
        yield (
            name,
            *(f"{np.median(own[shells == shell]) / np.median(chance[shells == shell]):.3f}" for shell in range(3)),
        )


def scattered(table: Any, group: np.ndarray) -> Table:
    """Each group turned to a random direction of the same footprint."""
    sky, first = unit(positions(table)), np.unique(group, return_index=True, return_inverse=True)
    footprint = InferredFootprint(tr.Sphere(), sky)
    normal = unit(sky[first[1]] - footprint.draw(len(first[1]), np.random.default_rng(0)))[first[2]]
    moved = sky - 2 * dot(sky, normal)[:, None] * normal
    return Table([*sky_angles(moved), table["REDSHIFT"]], names=("RA", "DEC", "REDSHIFT"))[footprint.contains(moved)]


def at_edges(web: tr.Web) -> str:
    """The shares near an edge of the significant samples, and of the nodes, which show where galaxies are."""
    return f"{np.mean(web.curves['EDGE'][web.curves['SIGNIFICANT']]):.1%}, {np.mean(web.nodes['EDGE']):.1%}"


def nulls() -> Iterator[Row]:
    yield "sample", "significant length, Mpc", "near an edge: of that, of all nodes", "with its groups scattered"
    galaxies = flux_limited()[0]
    web, false = (tr.find_filaments(rows, recipe="auto") for rows in (galaxies, scattered(galaxies, galaxies["GROUP"])))
    yield "the flux-limited mock", f"{significant_length(web):,.0f}", at_edges(web), f"{significant_length(false):,.0f}"
    web = real_web(_DR7, "auto")
    # Friends of friends, without fingers, at a fifth of the mean separation. A ball of that radius holds four galaxies.
    placed, uniform = (
        positions(web.galaxies, "CORRECTED_REDSHIFT"),
        positions(scattered(web.galaxies, web.galaxies["ROW"])),
    )
    group = friends_of_friends(placed, 0.2 * np.median(cKDTree(uniform).query(uniform[::50], 5)[0][:, -1]), None)
    false = tr.find_filaments(scattered(web.galaxies, group), recipe="auto")
    yield "SDSS DR7", f"{significant_length(web):,.0f}", at_edges(web), f"{significant_length(false):,.0f}"


def photometric() -> Iterator[Row]:
    galaxies, held_out = observed(
        (0.01, 0.05), redshift_errors=(0.001, 0.01), magnitude_limit=18.5, ra=(0, 50), dec=(0, 40)
    )
    options = {"shell_edges": [0.025, 0.03, 0.035, 0.04], "recipe": "auto"}
    with tempfile.TemporaryDirectory() as folder:
        webs = [
            tr.run_survey(galaxies, Path(folder) / str(column), redshift_error=column, **options)
            for column in (None, "REDSHIFT_ERROR")
        ]
    yield "shell", "significant degrees without the errors, and with", "capture at the greater length without", "with"
    for shell in webs[0].shells:
        truth = held_out[(held_out["REDSHIFT"] >= shell["Z_MIN"]) & (held_out["REDSHIFT"] < shell["Z_MAX"])]
        own = [web.filaments[web.filaments["SHELL"] == shell["SHELL"]] for web in webs]
        lengths = [table["LENGTH"][table["SIGNIFICANT"]].sum() for table in own]
        length, radius, shares = max(lengths), 1 / Planck18.h / shell["D_MIN"], []
        for web, table in zip(webs, own, strict=True):
            table = table[np.lexsort([-table["CONTRAST"], table["FALSE_RATE"]])]
            curves = web.curves[
                np.isin(web.curves["FILAMENT"], table["FILAMENT"][np.cumsum(table["LENGTH"]) <= length * (1 + 1e-9)])
            ]
            near = (
                cKDTree(unit_vectors(curves["RA"].value, curves["DEC"].value)).query(unit(positions(truth)))[0] < radius
            )
            shares.append(f"{near.mean():.3f}")
        yield f"{shell['Z_MIN']:g} to {shell['Z_MAX']:g}", "{:.0f}, {:.0f}".format(*lengths), *shares


def main() -> None:
    tables = {table.__name__: table for table in (fingers, diffuse, coma, capture, growth, nulls, photometric)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(tables), default=list(tables))
    for name in parser.parse_args().only:
        print_table(tables[name]())


if __name__ == "__main__":
    main()
