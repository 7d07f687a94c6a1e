"""Small samples in every geometry, and independent formulas to test against."""

import itertools
from typing import NamedTuple

import numpy as np
import torch

import torchridge as tr
from torchridge._estimation.kde import dense_kde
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
        return dense_kde(points, self.bandwidth, self.geometry, **options)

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
    for name in ("ridge", "nodes", "filaments", "curves", "galaxies", "voids", "shells"):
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
