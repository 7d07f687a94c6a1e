"""Tidal classes, and the measurements of a finished web."""

import itertools
import warnings

import numpy as np
import runs
import torch
from measuring import Figures, Settings, repeated, warm_up
from ridges import BOX, tng

import torchridge as tr

_CELLS, _ROWS, _NSIDE = 256, 10**6, 2048
_EDGES = [0, 1, 2, 3, 4, 6, 8, 10, 12, 16, 20]  # Mpc


def fft_solve(settings: Settings) -> Figures:
    """In float32, with the potential's kernel made beforehand."""
    contrast = torch.randn(_CELLS, _CELLS, _CELLS, device=settings.device)
    whole, half = (kind(_CELLS, device=settings.device) for kind in (torch.fft.fftfreq, torch.fft.rfftfreq))
    k = [whole.view(-1, 1, 1), whole.view(-1, 1), half]
    kernel = 1 / (k[0] ** 2 + k[1] ** 2 + k[2] ** 2).clamp(min=1e-9)

    def solve() -> list[torch.Tensor]:
        potential = torch.fft.rfftn(contrast) * kernel
        return [torch.fft.irfftn(potential * (a * b)) for a, b in itertools.combinations_with_replacement(k, 2)]

    return repeated(solve, settings.repeats)[0]


def classes(settings: Settings) -> Figures:
    """A million of the galaxies of 64 copies of TNG100."""
    shifts = BOX * np.array(list(itertools.product(range(4), repeat=3)))
    points = np.random.default_rng(0).permutation((tng()[0] + shifts[:, None]).reshape(-1, 3))[:_ROWS]
    tr.classify(points[:1000], 40, box=4 * BOX, device=settings.device)
    return repeated(
        lambda: tr.classify(points, 2.5, box=4 * BOX, cells=_CELLS, device=settings.device), settings.repeats
    )[0]


def measurement(settings: Settings, name: str) -> Figures:
    """The rows are DR7's galaxies, drawn again and shaken. Each run restores the web's footprint."""
    warnings.simplefilter("ignore", tr.DroppedRowsWarning)
    catalog, options = runs.sample("slice" if name == "slice" else "dr7", "auto")
    warm_up(settings.device)
    result, rng = tr.find_filaments(catalog, device=settings.device, **options)._result, np.random.default_rng(0)
    if name in ("stack", "slice"):
        image = tr.Map(rng.standard_normal(12 * _NSIDE**2, dtype=np.float32), frame="galactic")
        return repeated(lambda: tr.Web(result).stack(image, f"{str(_EDGES)[1:-1]}Mpc"), settings.repeats)[0]
    drawn, (east, north, away) = rng.integers(len(catalog), size=_ROWS), rng.standard_normal((3, _ROWS))
    rows = {"ra": catalog.ra[drawn] + 0.3 * east, "dec": catalog.dec[drawn] + 0.3 * north}
    rows["z"] = catalog.redshift[drawn] * (1 + 0.005 * away)
    values = () if name == "density_profile" else (rng.standard_normal(_ROWS if name == "profile" else (_ROWS, 3)),)
    return repeated(lambda: getattr(tr.Web(result), name)(*values, bins=_EDGES, catalog=rows), settings.repeats)[0]
