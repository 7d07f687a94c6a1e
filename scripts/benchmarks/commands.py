"""Whole commands with their start-up, and reading."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from measuring import Figures, Settings, repeated

_ROWS, _COLUMNS, _BLOCK = 10_000_000, 30, 50_000


def timed(settings: Settings, *words: str | Path) -> Figures:
    def work() -> None:
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run(
                [sys.executable, "-m", "torchridge", *words], cwd=folder, stdout=subprocess.DEVNULL, check=True
            )

    return repeated(work, min(settings.repeats, 3))[0]


def on_data(settings: Settings, command: str, name: str, *flags: str) -> Figures:
    path = Path(os.environ["TORCHRIDGE_SHARED"], "data", name)
    return timed(settings, command, path, *flags, "-q", "--device", settings.device)


def first_run(settings: Settings) -> Figures:
    with tempfile.TemporaryDirectory() as empty:
        os.environ["NUMBA_CACHE_DIR"] = empty
        return on_data(settings._replace(repeats=1), "find", "sdss_z005.txt")


def cube(settings: Settings, side: int) -> Figures:
    """At a bandwidth of 8 pixels."""
    with tempfile.TemporaryDirectory() as folder:
        # The writer is a grandchild that is never waited for, so its memory does not count as the command's.
        with multiprocessing.get_context("forkserver").Pool(1) as pool:
            pool.apply(_write_cube, (path := Path(folder) / "cube.fits", side))
        flags = ["--bandwidth", "8", "--box", str(side), "-q", "--device", settings.device]
        return timed(settings._replace(repeats=1), "find", path, *flags)


def _write_cube(path: Path, side: int) -> None:
    """Lognormal, with a power that falls as k^-2, as the matter's does on such scales."""
    import torch
    from astropy.io import fits

    field = torch.fft.rfftn(torch.randn(side, side, side, generator=torch.Generator().manual_seed(0)))
    squares = torch.fft.fftfreq(side) ** 2
    field /= (squares[:, None, None] + squares[:, None] + torch.fft.rfftfreq(side) ** 2 + 1e-4).sqrt()
    values = torch.fft.irfftn(field)
    fits.writeto(path, values.div_(values.std()).exp_().numpy())


def reading(settings: Settings, reader: str) -> Figures:
    from torchridge import read_catalog

    with tempfile.TemporaryDirectory() as folder:
        _write_list(path := Path(folder) / "out_0.list")
        return repeated(lambda: np.loadtxt(path, usecols=(8, 9, 10)) if reader == "numpy" else read_catalog(path), 1)[0]


def _write_list(path: Path) -> None:
    """As Rockstar does, with one block of rows repeated."""
    names = [f"c{number}" for number in range(_COLUMNS)]
    names[8:11] = "XYZ"
    values = 1000 * np.random.default_rng(0).random((_BLOCK, _COLUMNS))
    block = "".join(
        " ".join(f"{value:.5f}" if 8 <= place < 11 else f"{value:.4g}" for place, value in enumerate(row)) + "\n"
        for row in values
    )
    with path.open("w") as file:
        file.write(f"#{' '.join(names)}\n#Box size: 1000.000000 Mpc/h\n")
        file.writelines([block] * (_ROWS // _BLOCK))
