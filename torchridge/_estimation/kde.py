"""The kernel density estimate."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchridge._estimation.field import Field
from torchridge._geometry.geometries import Geometry
from torchridge._geometry.space import Space
from torchridge._sums.dense import DenseSums
from torchridge._sums.device import full_precision
from torchridge._sums.interface import Moments, Points


class KDE:
    """A weighted density with Gaussian kernels in flat space and von Mises-Fisher kernels on spheres.

    Args:
        points: Rows (n, D), a stack (batch, n, D), or a list of catalogues of any sizes.
        bandwidth: In the points' units, or radians on a sphere. A product takes one for each factor.
        geometry: By default, open flat space.
        weights: One for each point, none negative. Weights (batch, n) on shared points make a batch.
        device: Where to compute and to return results. By default, where `points` is.
        dtype: The precision of the kernel sums: float32 is tuned, float64 is exact to rounding.

    For a batch, `x` is shared rows (m, D), a stack (batch, m, D), or a list, which gives a tuple of results.
    """

    def __init__(
        self,
        points: Any,
        bandwidth: Any,
        geometry: Geometry | None = None,
        weights: Any = None,
        device: str | torch.device | None = None,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        # An estimate made in inference mode may serve gradients later.
        tracking = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(tracking):
            self._field = Field(points, bandwidth, geometry, weights, device, dtype)

    @property
    def geometry(self) -> Geometry:
        return self._field.geometry

    @property
    def bandwidth(self) -> Any:
        """A float, or for a product a tuple with one for each factor."""
        widths = self._field.space.bandwidth
        return widths[0] if len(widths) == 1 else widths

    @property
    def device(self) -> torch.device:
        return self._field.device

    @property
    def dtype(self) -> torch.dtype:
        return self._field.dtype

    def density(self, x: Any) -> Tensor:
        """The density (m,) at rows (m, D). It integrates to one, whatever the weights."""
        return self._evaluate(x, 0, lambda space, y, moments, log_density: log_density.exp())

    def log_density(self, x: Any) -> Tensor:
        """Its logarithm (m,), finite however far `x` is from the data."""
        return self._evaluate(x, 0, lambda space, y, moments, log_density: log_density)

    def gradient(self, x: Any, *, log: bool = False) -> Tensor:
        """The Riemannian gradient (m, D) of the density, or of its logarithm, in embedding coordinates."""

        def formula(space: Space, y: Tensor, moments: Moments, log_density: Tensor) -> Tensor:
            frame = space.frame(y)
            gradient = space.embed(frame, (frame * moments.shift[:, None]).sum(0)) / space.scale
            return gradient if log else gradient * log_density.exp()

        return self._evaluate(x, 1, formula)

    def hessian(self, x: Any, *, log: bool = False) -> Tensor:
        """The Riemannian Hessian (m, D, D) of the density, or of its logarithm, in embedding coordinates."""

        def formula(space: Space, y: Tensor, moments: Moments, log_density: Tensor) -> Tensor:
            frame, gradient, hessian = space.log_derivatives(y, moments.shift, moments.covariance)
            if not log:
                hessian = (hessian + gradient[:, None] * gradient) * log_density.exp()
            frame = frame / space.scale[:, None]
            return ((frame[:, :, None] * hessian).sum(1)[:, None] * frame).sum(2)

        return self._evaluate(x, 2, formula)

    def _evaluate(self, x: Any, order: int, formula: Callable[[Space, Tensor, Moments, Tensor], Tensor]) -> Tensor:
        field = self._field
        with full_precision(field.device):
            rows, points, layout = field.query(x, "x")
            if field.wants_gradient(rows):
                space = field.graph_space()
                points = Points(space.scaled(rows), points.member)
                moments = field.graph_moments(space, points, order)
            else:
                space, moments = field.space, field.sums(len(rows)).moments(points, order)
            values = formula(space, points.y, moments, field.log_density(space, moments.log_total, points.member))
            return layout.restore(values.movedim(-1, 0).contiguous().to(field.result_dtype(rows)))

    def __repr__(self) -> str:
        sizes = self._field.layout.sizes
        size = f"{len(sizes)} catalogues" if self._field.batched else f"{sizes[0]} points"
        return f"KDE({size}, bandwidth={self.bandwidth}, geometry={self.geometry}, device='{self.device}')"


def dense_kde(points: Any, bandwidth: Any, geometry: Geometry | None = None, **options: Any) -> KDE:
    """The same estimate on the reference sums, which take every pair in float64."""
    kde = KDE(points, bandwidth, geometry, dtype=torch.float64, **options)
    field = kde._field
    field.fixed_sums = DenseSums(field.space, field.members, field.data, field.log_weight)
    return kde
