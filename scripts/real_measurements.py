"""Measure ECO's colours and TNG100's profiles, and print and draw them for docs/examples/real-measurements.md."""

import argparse
import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from real_data import data_path
from scoring import BOX, Tng

import torchridge as tr
from torchridge._api.tables import CLASS_NAMES
from torchridge._measure.jackknife import Patches, Tally, mean_of
from torchridge._plot.environments import COLOURS

MASSES = [8.9, 9.5, 10.2, 11.8]
ECO = {"velocity": "CZ", "where": "LOGMSTAR > 8.9"}


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=110, bbox_inches="tight", pil_kwargs={"quality": 85})


def colours_by_class(folder: Path) -> None:
    found = tr.classify(data_path("eco_dr1.csv"), "3Mpc", carry="LOGMSTAR,MODELU_RCORR", **ECO)
    print(found.summary())
    save(
        found.plot(slab=(22, 32), title="ECO's tidal classes at 3 Mpc, for 22° ≤ Dec ≤ 32°"), folder / "eco-classes.jpg"
    )
    rows = found[found["USED"] & (found["MODELU_RCORR"] > 0)]
    placed, mass = np.column_stack([rows[axis] for axis in "XYZ"]), np.searchsorted(MASSES[1:-1], rows["LOGMSTAR"])
    patches = Patches(placed, [0.0] * 3, 32, 3.0)
    tally = Tally(patches(placed), 4 * mass + np.asarray(rows["ENVIRONMENT"]), (patches.count, 12))
    colour = mean_of(tally, np.asarray(rows["MODELU_RCORR"]), np.ones(len(rows)))
    figure = Figure((5.8, 4.2), layout="constrained")
    axes = figure.subplots()
    for number, (name, own) in enumerate(zip(CLASS_NAMES, COLOURS, strict=True)):
        values, errors = colour.value[number::4], colour.error[number::4]
        axes.errorbar(np.arange(3) + 0.06 * (number - 1.5), values, errors, fmt="o", color=own, label=name, capsize=2)
        print(f"{name:<9}", *(f"{value:.2f} ± {error:.2f}" for value, error in zip(values, errors, strict=True)))
    axes.set_xticks(range(3), [f"{low} to {high}" for low, high in itertools.pairwise(MASSES)])
    axes.set(xlabel="log stellar mass", ylabel="mean u \u2212 r", title="ECO's colours by class")
    axes.legend(frameon=False)
    save(figure, folder / "eco-colour-by-class.jpg")


def colours_by_distance(folder: Path) -> None:
    path = data_path("eco_dr1.csv")
    web = tr.find_filaments(path, recipe="auto", geometry="flat", **ECO)
    choices = {"by": "LOGMSTAR", "by_bins": MASSES, "avoid_nodes": "2Mpc", **ECO}
    found = web.profile("MODELU_RCORR", [0, 0.5, 1, 2, 4, 8, 16], catalog=path, **choices)
    found["BY_LOW", "LOW", "HIGH", "COUNT", "MEAN", "ERROR", "JACKKNIFE_ERROR"].pprint_all()
    save(found.plot(title="ECO's mean u \u2212 r, in bins of log stellar mass"), folder / "eco-colour-by-distance.jpg")


def held_out_groups(folder: Path) -> None:
    tng = Tng()
    web = tr.find_filaments(tng.points[~tng.held_out], box=BOX, recipe="auto")
    print(f"bandwidth {web.bandwidth:.3g}")
    figure = Figure((5.8, 4.2), layout="constrained")
    axes = figure.subplots()
    for label, chosen, colour in (
        ("groups that made the web", tng.training_centres, "0.55"),
        ("held-out groups", tng.held_out_centres, COLOURS[3]),
    ):
        found = web.density_profile(chosen, [0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 9, 13])
        print(label, found["LOW", "HIGH", "COUNT", "CONTRAST", "ERROR"], sep="\n")
        axes.errorbar(
            found["DISTANCE"],
            1 + found["CONTRAST"],
            found["ERROR"],
            fmt="o-",
            ms=4,
            capsize=2,
            color=colour,
            label=label,
        )
    axes.axhline(1, color="0.45", ls="--", lw=1)
    axes.set(xscale="log", yscale="log", xlabel="distance to the web [Mpc/h]", ylabel="1 + contrast", title="TNG100")
    axes.legend(frameon=False)
    save(figure, folder / "tng-profile.jpg")


def against_the_dark_matter() -> None:
    found = tr.classify(data_path("tng300_octant.csv"), 3, carry="tweb")
    agrees = found["ENVIRONMENT"] == found["tweb"]
    print(f"TNG300: {agrees.mean():.1%} agree, and {agrees[~found['EDGE']].mean():.1%} away from the edges")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where to draw the pictures")
    target = parser.parse_args().folder
    against_the_dark_matter()
    colours_by_class(target)
    colours_by_distance(target)
    held_out_groups(target)
