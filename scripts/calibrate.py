"""Measure on mocks what docs/filaments.md and docs/data/footprints.md quote."""

import numpy as np
import torch
from scipy.spatial import cKDTree

import torchridge as tr
from torchridge import metrics
from torchridge._geometry.sky import sky_angles


def uniform_sky(count: int, ra: tuple[float, float], dec: tuple[float, float], seed: int) -> torch.Tensor:
    return tr.mocks.voronoi_sky(count, ra, dec, clusters=0, background=1, seed=seed).points


def significant_share(webs: list[tr.Web]) -> str:
    lengths = np.array(
        [(each["LENGTH"][each["SIGNIFICANT"]].sum(), each["LENGTH"].sum()) for each in (web.filaments for web in webs)]
    )
    return f"{lengths[:, 0].sum() / lengths[:, 1].sum():.1%}"


def unclustered() -> None:
    print("Significant share of the length on unclustered points: count, sky patch, the same undenoised, 3-D box")
    for count in (1000, 10_000, 100_000):
        skies = [uniform_sky(count, (150, 200), (-20, 20), seed) for seed in range(3)]
        shares = [
            significant_share(
                [tr.find_filaments(sky, geometry="sphere", bandwidth="1deg", denoise=rule) for sky in skies]
            )
            for rule in ("quantile", "none")
        ]
        box = tr.find_filaments(np.random.default_rng(0).random((count, 3)), box=1, bandwidth=1 / 18)
        print(count, *shares, significant_share([box]))


def widths() -> None:
    print("\nRecovered over true width, for widths of 0.5, 1, 1.5 and 2 bandwidths: dimension, background")
    for dim, background in ((2, 0), (2, 6000), (3, 0), (3, 6000)):
        ratios, side, rng = [], np.array([30, 24, 24][:dim]), np.random.default_rng(0)
        for width in (0.5, 1, 1.5, 2):
            points = np.c_[rng.uniform(0, 30, 8000), rng.normal(12, width, (8000, dim - 1))]
            filaments = tr.find_filaments(
                np.r_[points, side * rng.random((background, dim))], box=side, bandwidth=1
            ).filaments
            ratios.append(filaments["WIDTH"][np.argmax(filaments["LENGTH"] * filaments["SIGNIFICANCE"])] / width)
        print(dim, background, *np.round(ratios, 2))


def voids() -> None:
    print("\nCells over six bandwidths across that hold exactly one void, for three seeds: dimension, galaxies, cells")
    for dim, count, cells, bandwidth in (
        (2, 20_000, 60, 1.0),
        (2, 5000, 40, 1.5),
        (3, 40_000, 30, 2.5),
        (3, 20_000, 30, 3.3),
    ):
        shares = []
        for seed in range(3):
            mock = tr.mocks.voronoi_box(count, dim, cells=cells, width=0.4 * bandwidth, seed=seed)
            web, tree = (tr.find_filaments(mock.points, box=100, bandwidth=bandwidth), cKDTree(mock.cells, boxsize=100))
            volume = np.bincount(tree.query(100 * np.random.default_rng(0).random((10**5, dim)))[1]) * 100**dim / 10**5
            large = volume > (np.pi if dim == 2 else 4 * np.pi / 3) * (3 * bandwidth) ** dim
            shares.append(
                f"{np.mean(np.bincount(tree.query(web.points('voids') % 100)[1], minlength=cells)[large] == 1):.0%}"
            )
        print(dim, count, cells, *shares)


def edges() -> None:
    print("\nA mock web cut at Dec 30: mean distance of ridge points from the uncut sample's ridge and from the truth,")
    print("in bandwidths, 0 to 1, 1 to 2 and over 4 bandwidths from the edge, over 5 seeds")
    options, found = (
        {"geometry": "sphere", "bandwidth": "1deg", "graph": False, "nodes": False},
        {False: [], True: []},
    )
    for seed in range(5):
        mock = tr.mocks.voronoi_sky(40_000, ra=(0, 360), dec=(15, 50), cell_size=16, seed=seed)
        whole, cut = (
            tr.find_filaments(mock.points, mesh_spacing=0.5, **options).points(),
            mock.points[sky_angles(mock.points.numpy())[1] > 30],
        )
        for divided, rows in found.items():
            web = tr.find_filaments(
                cut, randoms=uniform_sky(400_000, (0, 360), (30, 50), seed + 99) if divided else None, **options
            )
            errors = [
                torch.rad2deg(metrics.distance_to_ridge(web.points(), target, mock.geometry))
                for target in (whole, mock.truth)
            ]
            rows.append(np.column_stack([web.ridge["DEC"] - 30, *errors])[web.ridge["SIGNIFICANT"]])
    for divided, rows in found.items():
        depth, *errors = np.concatenate(rows).T
        bands = [(depth >= low) & (depth < high) for low, high in ((-1, 1), (1, 2), (4, 15))]
        print(
            "with randoms" if divided else "without",
            *(np.round([error[band].mean() for band in bands], 2) for error in errors),
        )


if __name__ == "__main__":
    for measurement in (unclustered, widths, voids, edges):
        measurement()
