"""Whole runs of the recipe."""

import itertools
import subprocess
import sys
from typing import Any

import numpy as np
import torch
from measuring import Figures, Settings, repeated, warm_up
from real_data import data_path, published_slice
from ridges import BOX, share_close, tng
from scipy.spatial import Delaunay

import torchridge as tr
from torchridge._geometry.geometries import sample_kernel
from torchridge._geometry.rows import norm, unit


def sample(name: str, recipe: str) -> tuple[Any, dict[str, Any]]:
    """The catalogue and the options. The auto recipe is given nothing but the box."""
    if name in ("galaxies", "haloes"):
        points, group = tng()
        catalog = points[np.unique(group, return_index=True)[1]] if name == "haloes" else points
        options = {"box": BOX, "bandwidth": 1}
    elif name.startswith("tiled"):
        count = int(name.removeprefix("tiled"))
        shifts = BOX * np.array(list(itertools.product(range(count), repeat=3)))
        catalog, options = (tng()[0] + shifts[:, None]).reshape(-1, 3), {"box": count * BOX, "bandwidth": 1.5}
    else:
        file, options = {
            "box": ("periodic_box.txt", {"box": 100, "bandwidth": 1.5}),
            "dr7": ("sdss_dr7_volume_limited.fits", {"geometry": "flat", "bandwidth": "3Mpc"}),
            "slice": ("sdss_z005.txt", {}),
            "bootstrap": ("sdss_z005.txt", {"bootstrap": 100}),
        }[name]
        catalog = tr.read_catalog(data_path(file))
    return catalog, {"recipe": "auto", "box": options.get("box")} if recipe == "auto" else options


def whole_run(settings: Settings, name: str, recipe: str, **more: Any) -> Figures:
    catalog, options = sample(name, recipe)
    warm_up(settings.device)
    figures, web = repeated(
        lambda: tr.find_filaments(catalog, device=settings.device, **options, **more), settings.repeats
    )
    lengths = np.asarray(web.filaments["LENGTH"])
    return figures | {
        "start": np.asarray(web.ridge["START"]),
        "points": web.points().numpy() / web.bandwidth,
        "period": (options.get("box") or 0) / web.bandwidth,
        "length": lengths.sum(),
        "significant": lengths[web.filaments["SIGNIFICANT"]].sum(),
    }


def disperse(settings: Settings, name: str, over_delaunay: float) -> Figures:
    """DisPerSE's time is known as a multiple of scipy's triangulation of the same points."""
    points = sample(name, "auto")[0]
    figures = repeated(lambda: Delaunay(points), settings.repeats)[0]
    return figures | {"times": over_delaunay * np.array(figures["times"])}


def published_bootstrap(settings: Settings) -> Figures:
    sdss, catalog = published_slice(), sample("slice", "published")[0]
    warm_up(settings.device)
    figures, web = repeated(
        lambda: tr.find_filaments(catalog, bootstrap=100, start=sdss.start, device=settings.device), 1
    )
    found, expected = np.radians(web.ridge["UNCERTAINTY"].value), sdss.uncertainty[web.ridge["START"]]
    correlation, ratio = np.corrcoef(found, expected)[0, 1], np.median(found) / np.median(expected)
    return figures | {"note": f"correlation {correlation:.3f}, median x {ratio:.2f}"}


def mock(settings: Settings, kind: str, count: int) -> Figures:
    """A slice, one of its hard variants, or a box."""
    if kind == "box":
        made = tr.mocks.voronoi_box(count, cells=100)
    else:
        made = tr.mocks.voronoi_sky(count, ra=(115, 255), dec=(-3, 63))
    points, geometry, rng = made.points.numpy(), made.geometry, np.random.default_rng(0)
    options = {"geometry": geometry, "device": settings.device, "bandwidth": 1.5 if kind == "wide" else None}
    if kind == "clump":
        options["bandwidth"] = width = tr.rule_of_thumb(points, geometry, 0.25)
        points[::2] = unit(points[1] + width / 2 * rng.uniform(-1, 1, points[::2].shape))
    elif kind == "outlier":
        points[0] = -points.mean(0) / norm(points.mean(0))
    warm_up(settings.device)
    figures, web = repeated(
        lambda: tr.find_filaments(points, **options), min(settings.repeats, 3 if count < 10**6 else 1)
    )
    kept, bandwidth = points[web.galaxies["KEPT"]], web.bandwidth
    # Starts a bandwidth or two off the galaxies, like those of the mesh.
    start = sample_kernel(geometry, points[1 :: 2 * (count // 4000) + 1], [1.5 * bandwidth], rng)
    del web
    found = tr.find_ridges(tr.KDE(kept, bandwidth, geometry, device=settings.device), start).points
    return figures | {"note": f"{share_close(found, kept, bandwidth, geometry, start):.2%}"}


def contended(settings: Settings, threads: int) -> Figures:
    torch.set_num_threads(threads)
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            return whole_run(settings, "slice", "published")
        finally:
            busy.kill()
