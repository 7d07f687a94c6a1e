"""Features of each galaxy."""

from typing import Any

import torch
from torch import Tensor

from torchridge._compute.device import computing_on
from torchridge._compute.uncompiled import uncompiled
from torchridge._estimation.bandwidth import checked_bandwidth
from torchridge._estimation.kde import KDE
from torchridge._estimation.ridges import check_ridge_dim, ridges_and_slopes
from torchridge._geometry.geometries import Geometry, resolve_geometry


class WebFeatures(torch.nn.Module):
    """Features of each galaxy, from the density and filaments of its own catalogue.

    The input is a catalogue (n, D), a stack (batch, n, D) or a list of catalogues of any sizes, with optional
    weights to match. The output has `out_features` values in place of D, in the order of `feature_names`:

    - the log density at the galaxy;
    - its distance to the ridge point that SCMS takes it to;
    - there, the filament's unit direction, pointing uphill;
    - there, the eigenvalues of the log density's Hessian, in bandwidths;
    - 1 if that point is on a ridge and has a derivative, otherwise 0.

    Gradients reach the positions, the weights and, with `learn_bandwidth`, the parameter `log_bandwidth`.

    Args:
        bandwidth: In the points' unit, or radians on a sphere. A product takes one for each factor.
        geometry: That of the catalogues.
        learn_bandwidth: Make its log a parameter, which starts from `bandwidth`.
        tol: The step, in bandwidths, below which SCMS has converged: 1e-4 in float32, 1e-7 in float64.
        max_iter: The most steps of any galaxy.
        dtype: The precision of the kernel sums.
        backend: How they are summed, as for `KDE`. "tensor" runs on the CPU what a GPU would.

    Attributes:
        feature_names: One for each feature.
        out_features: Their number.

    Example:
        >>> layer = tr.nn.WebFeatures(0.05, tr.Sphere(), learn_bandwidth=True)
        >>> layer(tr.mocks.cross(300).points).shape
        torch.Size([300, 8])
    """

    def __init__(
        self,
        bandwidth: Any,
        geometry: Geometry,
        *,
        learn_bandwidth: bool = False,
        tol: float | None = None,
        max_iter: int = 200,
        dtype: torch.dtype = torch.float32,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self._backend = backend
        self.geometry = resolve_geometry(geometry, torch.empty(0))
        check_ridge_dim(1, geometry)
        self._widths = checked_bandwidth(bandwidth, geometry)[1]
        self._tol, self._max_iter, self._dtype = tol, max_iter, dtype
        self.log_bandwidth = (
            torch.nn.Parameter(torch.tensor(self._widths, dtype=dtype).log()) if learn_bandwidth else None
        )
        self.feature_names = (
            "log_density",
            "distance",
            *(f"direction_{axis}" for axis in range(geometry.ambient_dim)),
            *(f"eigenvalue_{rank}" for rank in range(geometry.dim)),
            "valid",
        )
        self.out_features = len(self.feature_names)

    @uncompiled
    def forward(self, points: Any, weights: Any = None) -> Any:
        """The features of each galaxy.

        Args:
            points: A catalogue (n, D), a stack (batch, n, D), or a list of catalogues of any sizes.
            weights: One for each galaxy, in the shape of the catalogues less their last axis. By default, equal.

        Returns:
            (n, out_features), (batch, n, out_features), or for a list a tuple.
        """
        bandwidth = self._widths if self.log_bandwidth is None else self.log_bandwidth.exp()
        kde = KDE(points, bandwidth, self.geometry, weights, dtype=self._dtype, backend=self._backend)
        ridges, uphill = ridges_and_slopes(kde, points, 1, True, "bandwidth", self._tol, self._max_iter, False)
        parts = (
            points,
            kde.log_density(points),
            ridges.points,
            ridges.tangent,
            uphill,
            ridges.eigenvalues,
            ridges.degenerate,
        )
        with computing_on(kde.device):
            if isinstance(ridges.points, tuple):
                return tuple(self._features(*each) for each in zip(*parts, strict=True))
            return self._features(*parts)

    def _features(
        self,
        points: Any,
        log_density: Tensor,
        ridge: Tensor,
        tangent: Tensor,
        uphill: Tensor,
        eigenvalues: Tensor,
        degenerate: Tensor,
    ) -> Tensor:
        distance = self.geometry.distance(points, ridge).to(ridge.dtype)
        direction = torch.where((tangent * uphill).sum(-1, keepdim=True) < 0, -tangent, tangent)
        return torch.cat(
            [log_density[..., None], distance[..., None], direction, eigenvalues, ~degenerate[..., None]], dim=-1
        )

    def extra_repr(self) -> str:
        return f"bandwidth={self._widths}, geometry={self.geometry}, out_features={self.out_features}"
