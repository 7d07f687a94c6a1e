"""Small samples in every geometry, and independent formulas to test against."""

import itertools
from typing import NamedTuple

import numpy as np
import torch

import torchridge as tr
from torchridge._geometry.factors import SphereFactor
from torchridge._geometry.geometries import layout, periods
from torchridge._geometry.sky import unit_vectors


class Case(NamedTuple):
    geometry: tr.Geometry
    bandwidth: object

    @property
    def scale(self):
        """The bandwidth of each coordinate."""
        widths = np.atleast_1d(self.bandwidth)
        return torch.tensor(np.repeat(widths, [factor.ambient_dim for factor, _ in layout(self.geometry)]))

    def kde(self, points, **options):
        return tr.KDE(points, self.bandwidth, geometry=self.geometry, **options)

    def dense(self, points, **options):
        return self.kde(points, dtype=torch.float64, backend="dense", **options)

    def sample(self, count, seed=0, noise=0.08):
        """Points scattered about a curve."""
        rng = np.random.default_rng(seed)
        t = rng.uniform(0, 2.5, (count, 1))
        axis = np.arange(self.geometry.ambient_dim)
        points = np.cos(t * (0.6 + 0.25 * axis) + 1.3 * axis) + noise * rng.standard_normal((count, len(axis)))
        return onto(self.geometry, torch.tensor(points))

    def gap(self, x, y):
        """Distances in bandwidths."""
        gap = torch.as_tensor(x).detach().cpu().double() - torch.as_tensor(y).detach().cpu().double()
        side = torch.tensor(periods(self.geometry), dtype=torch.float64)
        gap = gap - side * torch.round(gap / torch.where(side > 0, side, 1.0))
        return (gap / self.scale).norm(dim=-1)


CASES = {
    "plane": Case(tr.Euclidean(2), 0.15),
    "space": Case(tr.Euclidean(3), 0.2),
    "four": Case(tr.Euclidean(4), 0.25),
    "box": Case(tr.Euclidean(3, box=[1.5, 1.7, 1.9]), 0.2),
    "sphere": Case(tr.Sphere(2), 0.15),
    "three-sphere": Case(tr.Sphere(3), 0.2),
    "cone": Case(tr.LightCone(), (0.2, 0.12)),
    "torus": Case(tr.Product(tr.Sphere(1), tr.Sphere(1)), (0.2, 0.3)),
    "cylinder": Case(tr.Product(tr.Sphere(1), tr.Euclidean(1), tr.Euclidean(1, box=1.4)), (0.2, 0.15, 0.2)),
}


def onto(geometry, x):
    parts = [
        x[..., axes] / x[..., axes].norm(dim=-1, keepdim=True) if isinstance(factor, SphereFactor) else x[..., axes]
        for factor, axes in layout(geometry)
    ]
    return torch.cat(parts, dim=-1)


def naive_log_total(case, points, weights, x):
    """The log of the weighted mean of unnormalised kernels, straight from the definition."""
    copies = itertools.product(
        *[[k * side for k in range(-2, 3)] if side else [0.0] for side in periods(case.geometry)]
    )
    gaps = x[..., None, None, :] - points[:, None] - torch.tensor(list(copies), dtype=torch.float64)
    exponent = (weights / weights.sum()).log()[:, None] - (gaps / case.scale).square().sum(-1) / 2
    return exponent.flatten(-2).logsumexp(-1)


def share_within(distances, limit):
    return float((torch.as_tensor(distances) <= limit).double().mean())


def patch(count, ra, dec, seed=0):
    """Unclustered unit vectors in these ranges of degrees."""
    rng = np.random.default_rng(seed)
    longitude = ra[0] + ((ra[1] - ra[0]) % 360 or 360) * rng.random(count)
    return unit_vectors(longitude, np.degrees(np.arcsin(rng.uniform(*np.sin(np.radians(dec)), count))))


def assert_same_web(first, second):
    assert first.meta == second.meta
    for name in ("ridge", "nodes", "filaments", "curves", "galaxies", "voids", "shells", "groups"):
        one, other = getattr(first, name), getattr(second, name)
        assert one.colnames == other.colnames
        for column in one.colnames:
            assert one[column].unit == other[column].unit
            np.testing.assert_array_equal(one[column].value, other[column].value, err_msg=f"{name} {column}")


def errors(case, kde, reference, x):
    """The largest errors in the log density and in its Hessian, in bandwidths."""
    log_error = (kde.log_density(x).cpu() - reference.log_density(x)).abs().max()
    hessian = (kde.hessian(x, log=True).cpu() - reference.hessian(x, log=True)) * case.scale[:, None] * case.scale
    return float(log_error), float(hessian.abs().max())


def flat(count, *sides):
    return np.random.default_rng(0).random((count, len(sides))) * sides


def with_depth(points, depth):
    return np.column_stack([points, flat(len(points), depth)[::-1]])


# Each has a geometry, and the places about which its galaxies cluster.
FIELDS = {
    "plane": (Case(tr.Euclidean(2), 1.0), flat(300, 90, 50) + 1e6),
    "periodic plane": (Case(tr.Euclidean(2, box=[50.3, 70]), 1.0), flat(300, 50.3, 70)),
    "space": (Case(tr.Euclidean(3), 2.0), flat(300, 40, 30, 50)),
    "box": (Case(tr.Euclidean(3, box=[17, 20, 23]), 1.0), flat(300, 17, 20, 23)),
    "thin box": (Case(tr.Euclidean(3, box=[30, 2.5, 30]), 1.0), flat(300, 30, 2.5, 30)),
    "slab": (Case(tr.Product(tr.Euclidean(2, box=30), tr.Euclidean(1)), (1.0, 0.1)), flat(200, 30, 30, 1)),
    "across RA 0": (Case(tr.Sphere(), 0.01), patch(300, (330, 30), (-10, 30))),
    "around a pole": (Case(tr.Sphere(), 0.01), patch(300, (0, 360), (65, 90))),
    "an arcminute": (Case(tr.Sphere(), 4e-6), patch(300, (40, 40.02), (50, 50.015))),
    "a ring": (Case(tr.Sphere(), 0.03), patch(300, (0, 360), (-15, 15))),
    "the whole sky": (Case(tr.Sphere(), 0.05), patch(400, (0, 360), (-90, 90))),
    "cone": (Case(tr.LightCone(), (0.03, 0.01)), with_depth(patch(300, (100, 150), (0, 40)), 0.15)),
}


def scattered(case, centres, count, spread, seed):
    rng = np.random.default_rng(seed)
    noise = spread * rng.standard_normal((count, centres.shape[1])) * case.scale.numpy()
    points = onto(case.geometry, torch.tensor(centres[rng.integers(len(centres), size=count)] + noise))
    side = torch.tensor(periods(case.geometry), dtype=torch.float64)
    return torch.where(side > 0, points % side, points)


def about_the_web(web, placed, periods=(0.0, 0.0, 0.0), reach=8.0):
    """By a tree of finely resampled curves: each row's distance, offset, filament, and direction to the denser end."""
    from scipy.spatial import KDTree

    curves, fine, directions, owners = web.curves[web.curves["SIGNIFICANT"]], [], [], []
    points, side = web.points("curves").numpy()[web.curves["SIGNIFICANT"]], np.where(periods, periods, np.inf)

    def shortest(gap):
        return gap - np.array(periods) * np.round(gap / side)

    for number in np.unique(curves["FILAMENT"]):
        own, contrast = points[curves["FILAMENT"] == number], curves["CONTRAST"][curves["FILAMENT"] == number]
        steps = shortest(np.diff(own, axis=0))
        fine.append((own[:-1, None] + np.linspace(0.001, 0.999, 9)[:, None] * steps[:, None]).reshape(-1, own.shape[1]))
        sense = 1 if contrast[-1] >= contrast[0] else -1
        directions.append(np.repeat(sense * steps / np.linalg.norm(steps, axis=1, keepdims=True), 9, axis=0))
        owners.append(np.full(9 * len(steps), number))
    fine, directions, owners = map(np.concatenate, (fine, directions, owners))
    wrapped = (lambda rows: rows % side % side) if all(periods) else np.asarray
    tree = KDTree(wrapped(fine), boxsize=side if all(periods) else None, balanced_tree=False)
    distance, nearest = tree.query(wrapped(placed), distance_upper_bound=reach)
    nearest = nearest.clip(max=len(fine) - 1)
    offset, direction = shortest(placed - fine[nearest]), directions[nearest]
    along = (offset * direction).sum(1, keepdims=True)
    spacing = np.median(np.linalg.norm(np.diff(fine, axis=0), axis=1))
    offset -= direction * along.clip(-spacing / 2, spacing / 2)
    return np.where(np.isfinite(distance), np.linalg.norm(offset, axis=1), np.inf), offset, owners[nearest], direction


def assert_within_errors(values, truth, errors, most):
    """Three sigmas, none of which may pass `most`."""
    assert (np.asarray(errors) < most).all(), errors
    assert (np.abs(np.asarray(values) - truth) < 3 * np.asarray(errors)).all(), (values, truth, errors)
