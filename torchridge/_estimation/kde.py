"""The kernel density estimate."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchridge._compute.device import check_dtype, computing_on, resolve_device, working_dtype
from torchridge._compute.threads import task_threads
from torchridge._compute.uncompiled import uncompiled
from torchridge._errors import InputError
from torchridge._estimation.bandwidth import checked_bandwidth
from torchridge._estimation.batch import BatchShape, flatten
from torchridge._estimation.density import Density
from torchridge._estimation.learnable import Learnable
from torchridge._estimation.map_fields import MapField
from torchridge._estimation.native import NativeMap, NativePoints, checked_scaled, map_corners
from torchridge._estimation.smooth_field import SmoothField
from torchridge._geometry.geometries import Geometry, check_points, resolve_geometry
from torchridge._geometry.space import Space, choose_origin
from torchridge._maps.map import Map
from torchridge._sums.interface import Moments, Points


class KDE:
    """A weighted density with Gaussian kernels in flat space and von Mises-Fisher kernels on spheres.

    Args:
        points: Rows (n, D), a stack (batch, n, D), or a list of catalogues of any sizes. Or a `Map`, which is
            smoothed: `density` is then in the map's own unit, and logs are of its height above `floor`.
        bandwidth: The kernel's sigma, in the points' unit or in radians on a sphere; for a product, one a factor.
        geometry: By default, open flat space.
        weights: (n,), one for each point, none negative. Weights (batch, n) on shared points make a batch.
        device: Where to compute and to return results. By default, where `points` is.
        dtype: The precision of the kernel sums: float32 is tuned, float64 is exact to rounding.
        backend: How the kernels are summed: "fused", "raster", "tiles" or "dense". "auto" takes the fastest, and
            "tensor" the fastest that a GPU could run. "lists" and "grid" are other names for "tensor".
        randoms: Rows (m, D) of unclustered points, or a `KDE` of them if they have weights. The estimate is then
            the points' density over theirs, 1 + contrast, at this bandwidth. They serve every catalogue of a batch.

    For a batch, `x` is shared rows (m, D), a stack (batch, m, D), or a list, which gives a tuple of results.

    An estimate made from tensors that require gradients follows their updates in place, as by an optimiser. Any other
    keeps the values that it was given.

    Example:
        >>> kde = tr.KDE([[0.0, 0.0], [2.0, 0.0]], bandwidth=1.0)
        >>> kde.density([[1.0, 0.0]]).tolist()  # exp(-1/2) / 2 pi
        [0.0965...]
    """

    @uncompiled
    def __init__(
        self,
        points: Any,
        bandwidth: Any,
        geometry: Geometry | None = None,
        weights: Any = None,
        device: str | torch.device | None = None,
        dtype: torch.dtype = torch.float32,
        *,
        backend: str = "auto",
        randoms: Any = None,
    ) -> None:
        self._make(points, bandwidth, geometry, weights, device, dtype, backend, randoms, torch.is_grad_enabled())

    def _make(
        self,
        points: Any,
        bandwidth: Any,
        given: Geometry | None,
        weights: Any,
        place: str | torch.device | None,
        dtype: torch.dtype,
        backend: str,
        randoms: Any,
        tracking: bool,
    ) -> None:
        # An estimate made in inference mode may serve gradients later.
        with torch.inference_mode(False), torch.set_grad_enabled(tracking), task_threads():
            if isinstance(points, Map):
                _check_for_a_map(points, given, weights=weights, randoms=randoms)
                own: NativePoints | NativeMap = NativeMap(points)
            else:
                own = NativePoints(points, weights, "points")
            rows = own.rows if isinstance(own, NativePoints) else torch.from_numpy(map_corners(points))
            geometry = resolve_geometry(points.geometry if isinstance(points, Map) else given, rows)
            device = own.device if place is None else resolve_device(place)
            check_dtype(device, dtype)
            widths, numbers = checked_bandwidth(bandwidth, geometry)
            check_points(geometry, rows, "points")
            space = Space(geometry, numbers, choose_origin(geometry, rows), device, working_dtype(device))
            others = None if randoms is None else _native_randoms(randoms, geometry)
            if isinstance(own, NativePoints):
                below = others.density(space, dtype, backend) if others else None
                self._density: SmoothField = own.density(space, dtype, backend).over(below)
            elif widths.requires_grad:
                raise InputError("a smoothed map has no gradient in the bandwidth; detach it")
            else:
                with computing_on(device):
                    self._density = own.density(space, dtype, backend)
            self._points, self._randoms, self._widths = own, others, widths
            self._backend = backend
            behind = randoms._learnable.tensors if isinstance(randoms, KDE) else randoms
            self._learnable: Learnable = Learnable(points, bandwidth, weights, behind)
        arguments = (points, bandwidth, given, weights, place, dtype, backend, randoms, tracking)
        self._arguments = arguments if self._learnable.tensors else None

    def _current(self) -> SmoothField:
        """The density, made again if an optimiser has moved on."""
        if self._arguments and self._learnable.have_changed():
            self._make(*self._arguments)
        return self._density

    @property
    def geometry(self) -> Geometry:
        """The space in which the points lie."""
        return self._density.space.geometry

    @property
    def bandwidth(self) -> Any:
        """A float, or for a product a tuple with one for each factor."""
        widths = self._current().space.bandwidth
        return widths[0] if len(widths) == 1 else widths

    @property
    def device(self) -> torch.device:
        """Where it computes, and returns results."""
        return self._density.space.device

    @property
    def dtype(self) -> torch.dtype:
        """The precision of the kernel sums."""
        return self._density.dtype

    @property
    def backend(self) -> str:
        """The one that was asked for or, under "auto", the one chosen for finding ridges from as many starts as points.

        Under "auto", a call on a few points may take another that is quicker to set up.
        """
        return self._backend if self._backend in ("lists", "grid") else self._density.backend

    @property
    def floor(self) -> Any:
        """What is taken from a smoothed map to make it positive: a tensor (), or (batch,). For points it is zero."""
        field = self._current()
        return field.floor.view(-1 if self._points.batched else ()) if isinstance(field, MapField) else 0.0

    def density(self, x: Any) -> Tensor:
        """The density. Without randoms it integrates to one, whatever the weights.

        Args:
            x: Rows (m, D) of embedding coordinates.

        Returns:
            (m,), for each unit of volume, or on the sky for each steradian.
        """
        return self._evaluate(x, 0, lambda space, y, moments, log_density: log_density.exp(), with_base=True)

    def log_density(self, x: Any) -> Tensor:
        """The natural logarithm of the density.

        Args:
            x: Rows (m, D) of embedding coordinates.

        Returns:
            (m,), finite however far `x` is from the data.
        """
        return self._evaluate(x, 0, lambda space, y, moments, log_density: log_density)

    def gradient(self, x: Any, *, log: bool = False) -> Tensor:
        """The Riemannian gradient of the density.

        Args:
            x: Rows (m, D) of embedding coordinates.
            log: Take that of the log density.

        Returns:
            (m, D), in embedding coordinates, for each unit of length or radian.
        """

        def formula(space: Space, y: Tensor, moments: Moments, log_density: Tensor) -> Tensor:
            frame = space.frame(y)
            gradient = space.embed(frame, (frame * moments.shift[:, None]).sum(0)) / space.scale
            return gradient if log else gradient * log_density.exp()

        return self._evaluate(x, 1, formula)

    def hessian(self, x: Any, *, log: bool = False) -> Tensor:
        """The Riemannian Hessian of the density.

        Args:
            x: Rows (m, D) of embedding coordinates.
            log: Take that of the log density.

        Returns:
            (m, D, D), in embedding coordinates. On a sphere it is zero along the radius.
        """

        def formula(space: Space, y: Tensor, moments: Moments, log_density: Tensor) -> Tensor:
            frame, gradient, hessian = space.log_derivatives(y, moments.shift, moments.covariance)
            if not log:
                hessian = (hessian + gradient[:, None] * gradient) * log_density.exp()
            frame = frame / space.scale[:, None]
            return ((frame[:, :, None] * hessian).sum(1)[:, None] * frame).sum(2)

        return self._evaluate(x, 2, formula)

    @uncompiled
    def _evaluate(
        self, x: Any, order: int, formula: Callable[[Space, Tensor, Moments, Tensor], Tensor], with_base: bool = False
    ) -> Tensor:
        with computing_on(self._current().space.device):
            rows, points, shape = self._query(x, "x")
            density = (tracked := self._tracked(rows)) or self._density
            if tracked:
                points = points._replace(y=density.space.scaled(rows))
            moments = density.moments(points, order, len(rows))
            values = formula(density.space, points.y, moments, moments.log_total - density.log_mass()[points.batch])
            values = values + density.base(points.batch) if with_base else values
            return shape.restore(values.movedim(-1, 0).contiguous().to(self._result_dtype(rows)))

    def _query(self, x: Any, name: str) -> tuple[Tensor, Points, BatchShape]:
        """Checked rows, the same as scaled points without a graph, and how to shape results."""
        rows, shape = flatten(x, name, self._density.batch_size if self._points.batched else None)
        check_points(self.geometry, rows, name)
        return rows, Points(checked_scaled(self._density.space, rows, name), shape.batch(self.device)), shape

    def _result_dtype(self, rows: Tensor) -> torch.dtype:
        if self._density.space.dtype == torch.float32:
            return torch.float32
        return torch.promote_types(torch.promote_types(self._points.dtype, self.dtype), rows.dtype)

    def _tracked(self, *others: Tensor) -> SmoothField | None:
        """The density with a graph, if it or any of these tensors wants a gradient."""
        own, density = self._points, self._density
        is_wanted = any(each.wants_gradients for each in (own, self._randoms) if each)
        if not (torch.is_grad_enabled() and (is_wanted or any(part.requires_grad for part in (self._widths, *others)))):
            return None
        if isinstance(own, NativeMap):
            assert isinstance(density, MapField)
            return own.tracked(density)
        assert isinstance(density, Density)
        space, below = density.space.with_graph(self._widths), density.randoms
        return own.tracked(density, space).over(
            self._randoms.tracked(below, space) if self._randoms and below else None
        )

    def __repr__(self) -> str:
        return f"KDE({self._points}, bandwidth={self.bandwidth}, geometry={self.geometry}, device='{self.device}')"


def _check_for_a_map(image: Map, geometry: Geometry | None, **others: Any) -> None:
    if geometry not in (None, image.geometry):
        raise InputError(f"the map is on {image.geometry}, not on {geometry}; leave out the geometry")
    if given := [name for name, value in others.items() if value is not None]:
        raise InputError(f"a map takes no {given[0]}; leave that out")


def _native_randoms(randoms: Any, geometry: Geometry) -> NativePoints:
    if isinstance(randoms, KDE):
        randoms._current()
    if not isinstance(randoms, KDE):
        native, is_batch = NativePoints(randoms, None, "randoms"), False
    elif randoms.geometry != geometry or randoms._randoms or not isinstance(randoms._points, NativePoints):
        raise InputError(f"a KDE of randoms must be on {geometry}, of points with no randoms; build it from the rows")
    else:
        native, is_batch = (
            NativePoints(randoms._points.held_rows(), randoms._points.weight, "randoms"),
            randoms._points.batched,
        )
    if is_batch or native.batched:
        raise InputError("randoms must be one catalogue (m, D), which a batch shares; build a KDE for each otherwise")
    check_points(geometry, native.rows, "randoms")
    return native
