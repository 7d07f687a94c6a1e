"""The experiments of Zhang, de Souza & Chen (2022) and of Chen et al. (2015), for docs/papers.md."""

from typing import Any

import numpy as np
import torch
from real_data import data_path, published_slice, sky_points

import torchridge as tr
from torchridge import metrics
from torchridge._geometry.cosmology import Distances
from torchridge._geometry.sky import rotation_to, sky_angles, unit_vectors

SPHERE = tr.Sphere()
BARE: dict[str, Any] = {"graph": False, "nodes": False}


def sphere_ridge(points: Any) -> torch.Tensor:
    return tr.find_ridges(tr.KDE(points, tr.rule_of_thumb(points, SPHERE), SPHERE), points).points


def flat_ridge(points: Any) -> np.ndarray:
    """With (RA, Dec) taken as a plane, RA running from -180 to 180."""
    ra, dec = sky_angles(np.asarray(points))
    angles = np.column_stack([(ra + 180) % 360 - 180, dec])
    return unit_vectors(*tr.find_ridges(tr.KDE(angles, tr.rule_of_thumb(angles, scale=1.25)), angles).points.numpy().T)


def error_against_declination() -> None:
    print("\nMean error on a cross, in degrees, over 20 repeats: declination, sphere, flat map")
    for dec in (0, 30, 60, 75, 90):
        mocks = [tr.mocks.cross(centre=(0, dec), seed=seed) for seed in range(20)]
        errors = [
            [metrics.distance_to_ridge(find(mock.points), mock.truth, SPHERE).mean() for mock in mocks]
            for find in (sphere_ridge, flat_ridge)
        ]
        print(dec, *np.degrees(np.mean(errors, axis=1)).round(2))


def polar_cross() -> None:
    points, truth = sky_points("polar_cross.csv"), tr.mocks.cross().truth
    web = tr.find_filaments(points, geometry="sphere", bandwidth_scale=1)
    estimates = {
        "from the galaxies": sphere_ridge(points),
        "flat map": flat_ridge(points),
        "recipe's ridge": web.points(),
        "its curves": web.points("curves"),
    }
    print("\nHausdorff distance on the polar cross, in degrees")
    for label, ridge in estimates.items():
        print(f"{label}: {np.degrees(metrics.hausdorff_distance(ridge, truth, SPHERE).item()):.2f}")


def rotation_invariance() -> None:
    sdss = published_slice()
    rotation = rotation_to(0, 75) @ rotation_to(185, 28).T
    print("\nRidge points of the SDSS slice after a rotation to Dec 75: median and 99.5% shift, in degrees")
    for dtype in (torch.float64, torch.float32):
        ends = [
            tr.find_ridges(
                tr.KDE(sdss.points[sdss.kept] @ turn.T, sdss.bandwidth, SPHERE, dtype=dtype), sdss.start @ turn.T
            ).points.numpy()
            @ turn
            for turn in (np.eye(3), rotation)
        ]
        print(dtype, *(f"{value:.1e}" for value in np.degrees(np.quantile(SPHERE.distance(*ends), [0.5, 0.995]))))


def two_bootstraps() -> None:
    print("\nThe two bootstraps, 100 replicates: correlation, and the ratio of medians (smoothed over nonparametric)")
    for name, cut in (("sdss_z005.txt", None), ("sdss_dr7_volume_limited.fits", (0.06, 0.065))):
        plain, smooth = (
            tr.find_filaments(data_path(name), z_range=cut, bootstrap=100, bootstrap_kind=kind, **BARE).ridge[
                "UNCERTAINTY"
            ]
            for kind in ("nonparametric", "smoothed")
        )
        print(name, f"{np.corrcoef(plain, smooth)[0, 1]:.3f} {np.median(smooth) / np.median(plain):.2f}")


def coverage_against_sample_size() -> None:
    print("\nSubsamples of a Voronoi mock against the ridge of all 100,000, at one bandwidth, over 3 repeats:")
    print("size; true and false positives within half a bandwidth; 1 and 2 sigma bands, nonparametric then smoothed")
    mock = tr.mocks.voronoi_box(100_000, dim=2, cells=12, width=2.5, background=0.3)
    options = {"box": 100, "bandwidth": 3, **BARE}
    truth = tr.find_filaments(mock.points, box=100, bandwidth=3).points("curves")
    for size in (250, 2500, 10_000):
        rows = []
        for part in mock.points.split(size)[:3]:
            webs = [
                tr.find_filaments(part, bootstrap=50, bootstrap_kind=kind, **options)
                for kind in ("nonparametric", "smoothed")
            ]
            found = webs[0].points()
            shares = [
                metric(found, truth, [1.5], mock.geometry)
                for metric in (metrics.true_positive_coverage, metrics.false_positive_coverage)
            ]
            rows.append(
                torch.cat(
                    shares
                    + [
                        metrics.band_coverage(found, web.ridge["UNCERTAINTY"], truth, [1, 2], mock.geometry)
                        for web in webs
                    ]
                )
            )
        print(size, *torch.stack(rows).mean(0).numpy().round(2))


def redshift_distortions() -> None:
    print("\nOur Voronoi cone with and without peculiar velocities, in Mpc: the mean and 90% distance from the")
    print("distorted curves to the undistorted ones, and the mean distance of each to the truth")
    mocks, distances = [tr.mocks.voronoi_cone(velocities=scale) for scale in (0, 1)], Distances("Planck18")
    truth = mocks[0].truth[:, :3].numpy() * distances.comoving(mocks[0].truth[:, 3:].numpy())
    for geometry, bandwidth in (("flat", "4Mpc"), ("cone", "4Mpc"), ("cone", "4Mpc,8Mpc")):
        curves = []
        for mock in mocks:
            ra, dec = sky_angles(mock.points.numpy())
            found = tr.find_filaments(
                {"ra": ra, "dec": dec, "z": mock.points[:, 3]}, geometry=geometry, bandwidth=bandwidth
            ).curves
            found = found[found["SIGNIFICANT"]]
            curves.append(
                unit_vectors(found["RA"].value, found["DEC"].value)
                * distances.comoving(found["REDSHIFT"].value)[:, None]
            )
        shift = metrics.distance_to_ridge(curves[1], curves[0])
        errors = [metrics.distance_to_ridge(each, truth).mean() for each in curves]
        print(geometry, bandwidth, *(f"{value:.2f}" for value in (shift.mean(), shift.quantile(0.9), *errors)))


if __name__ == "__main__":
    for experiment in (
        error_against_declination,
        polar_cross,
        rotation_invariance,
        two_bootstraps,
        coverage_against_sample_size,
        redshift_distortions,
    ):
        experiment()
