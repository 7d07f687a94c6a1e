"""The tidal field of galaxies, and that of a cube."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchridge._compute.threads import chunks, task_threads
from torchridge._errors import InputError
from torchridge._geometry.arrays import upload
from torchridge._geometry.sampling import extent, sample_of
from torchridge._maps.map import Map
from torchridge._maps.pixels import Grid
from torchridge._maps.slabs import slabs
from torchridge._measure.tidal.field import TidalField, solve
from torchridge._measure.tidal.mesh import Mesh
from torchridge._web.sampling.randoms import Randoms
from torchridge._web.sampling.sampling import Sampling

_CELLS_TO_A_SCALE = 2  # Eigenvalues are then good to about 1%.
_MANY_CELLS = 2**26  # Beyond so many, the usual cell grows, up to one scale.
_COARSEST = 1.5  # Scales.
_CHUNK = 2**20


class Galaxies(NamedTuple):
    placed: np.ndarray
    weight: Tensor
    sampling: Sampling  # That of the randoms, if there are any.
    randoms: Randoms | None


def lay_mesh(placed: np.ndarray, periods: list[float], scale: float, cells: int | None) -> Mesh:
    """About these rows, with so many cells along its longest side."""
    if all(periods):
        sides = np.array(periods)
        low = np.round(2 * np.quantile(sample_of(placed, 10_000), 0.001, axis=0) / sides) * sides / 2
    else:
        low, high = np.transpose([extent(axis, 0) for axis in placed.T])
        sides = high - low
    if scale > sides.max():
        raise InputError(f"the scale {scale:g} is wider than the sample, which spans {sides.max():.4g}; check its unit")
    if not sides.all():
        raise InputError("the galaxies lie in one plane, and tidal classes need three dimensions; see --positions")
    if not all(periods):
        low, sides = low - scale / 2, sides + scale
    usual = np.clip(np.cbrt(sides.prod() / _MANY_CELLS), scale / _CELLS_TO_A_SCALE, scale)
    spacing = sides.max() / cells if cells else usual
    if spacing > _COARSEST * scale:
        least = math.ceil(sides.max() / scale / _COARSEST)
        raise InputError(f"{cells} cells cannot resolve the scale {scale:g}; give --cells {least} or more")
    counts = np.maximum(np.ceil(sides / spacing - 1e-9), 4)
    if all(periods) and not cells and counts.max() < _MANY_CELLS:
        from scipy.fft import next_fast_len

        counts = np.array([next_fast_len(int(count), real=True) for count in counts])
    return Mesh.of(low + sides / counts / 2, sides / counts, counts, scale, all(periods))


def field_of_galaxies(galaxies: Galaxies, mesh: Mesh, scale: float) -> TidalField:
    """Each is weighted by the inverse of the mean density where it lies, which undoes the selection."""
    sampling, like = galaxies.sampling, galaxies.weight

    def levelled(placed: np.ndarray, weight: Tensor) -> Tensor:
        level = upload(1 / sampling.smooth_density(placed), like.device, like.dtype)
        return mesh.deposit(placed, weight / weight.sum() * level)

    density, mean = levelled(galaxies.placed, galaxies.weight), None
    if galaxies.randoms:
        mean = levelled(galaxies.randoms.placed, upload(galaxies.randoms.weight, like.device, like.dtype))
    elif sampling.footprint:
        with task_threads():
            is_seen, share = _window(sampling, mesh)
        density, mean = density * share, mesh.padded(upload(is_seen, like.device).to(like.dtype))
    return solve(mesh, density, mean, scale, is_deposited=True)


def _window(sampling: Sampling, mesh: Mesh) -> tuple[np.ndarray, float]:
    """Whether a random place in each cell was seen; and the sum of the mean density over those, which should be one."""
    rng, parts, share = np.random.default_rng(0), [], 0.0
    for some in chunks(math.prod(mesh.inner), _CHUNK):
        places = mesh.centres(np.arange(some.start, some.stop))
        places += mesh.spacing * (rng.random(places.shape) - 0.5)
        parts.append(sampling.contains(places))
        share += float(sampling.smooth_density(places[parts[-1]]).sum()) * mesh.cell_volume
    if not share:
        raise InputError("the sample fills no cell of the mesh; give a smaller scale, or more --cells")
    return np.concatenate(parts).reshape(mesh.inner), share


def field_of_cube(
    image: Map, scale: float, is_contrast: bool | None, device: torch.device, dtype: torch.dtype
) -> tuple[TidalField, bool]:
    """And whether its values were taken as a contrast, which by default they are if any is negative."""
    grid = image._pixels
    assert isinstance(grid, Grid)
    values, known = (
        along_space(torch.cat(parts, 1)[0].to(dtype), grid) for parts in zip(*slabs(image, device), strict=True)
    )
    first = np.minimum(grid.firsts, grid.firsts + grid.steps * (np.array(grid.shape) - 1))[grid.axes]
    mesh = Mesh.of(first, np.abs(grid.steps)[grid.axes], np.array(values.shape), scale, grid.is_periodic)
    if not (count := float(known.sum(dtype=torch.int64))):
        raise InputError("the cube has no pixel with data; check its mask and its NaN")
    mean = values.sum() / count
    is_contrast = bool((values < 0).any()) if is_contrast is None else is_contrast
    if not (is_contrast or bool(mean > 0)):
        raise InputError(
            "the cube's mean is not positive, so it holds no density; if it is a contrast, give --contrast"
        )
    density = (values - mean + 1) * known if is_contrast else values / mean
    is_whole = grid.is_periodic and count == known.numel()
    field = solve(mesh, mesh.padded(density), None if is_whole else mesh.padded(known), scale, is_deposited=False)
    return field._replace(is_inside=None if is_whole else known > 0), is_contrast


def along_space(values: Tensor, grid: Grid) -> Tensor:
    """With x, y and z as its axes, each ascending."""
    return values.flip([axis for axis, step in enumerate(grid.steps) if step < 0]).permute(grid.axes)
