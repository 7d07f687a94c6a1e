"""The tables that measurements return. They are astropy's, and can also draw themselves."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from torchridge._display import as_text
from torchridge._errors import InputError

CLASS_NAMES = ("void", "wall", "filament", "node")


class _WithExtras(Table):
    """What is no column belongs to the whole table, so a copy or a slice lacks it. A pickle keeps it."""

    _extras: dict[str, Any] | None = None

    def _extra(self, name: str) -> Any:
        if self._extras is None:
            raise InputError("a copy or a slice holds only columns; ask the table that the call returned")
        return self._extras[name]

    def __getstate__(self) -> Any:
        return super().__getstate__(), self._extras

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state[0])
        self._extras = state[1]


class Measurement(_WithExtras):
    """An astropy table with one row for each bin of distance, as the measurements of a `Web` return it.

    `LOW` and `HIGH` are a bin's edges, `DISTANCE` its mean, and `COUNT` its rows or pixels. With `by`, those rows come
    once for each bin `BY_LOW` to `BY_HIGH`. A bin that is empty, or that lies in one patch, has NaN for what it lacks.
    """

    def covariance(self, column: str | None = None) -> np.ndarray:
        """The jackknife's covariance between the rows of one column.

        Args:
            column: Its name. By default the first that has one: `CONTRAST`, `MEAN`, `MEAN_COS` or `RADIAL`.

        Returns:
            An array (rows, rows), in the square of the column's unit. It rests on `meta["PATCHES"]` patches.
        """
        known = self._extra("covariances")
        if (name := (column or next(iter(known))).upper()) not in known:
            raise InputError(f"the column {column!r} has no covariance; choose among {', '.join(known)}")
        return known[name]

    def plot(
        self, path: str | os.PathLike[str] | None = None, *, title: str | None = None, overwrite: bool = False
    ) -> Any:
        """Draw it against the distance, with error bars and with what chance would give.

        Args:
            path: Where to save it, if anywhere: .png, .pdf or .svg.
            title: Plain text, in place of the usual title.
            overwrite: Replace a file that is there.

        Returns:
            The matplotlib figure.
        """
        from torchridge._plot.measurements import draw_measurement

        return _saved(draw_measurement(self, title), path, overwrite)


class Environments(_WithExtras):
    """An astropy table with one row for each galaxy or place, as `classify` returns it.

    `ENVIRONMENT` is 0 in voids, 1 in walls, 2 in filaments and 3 in nodes. `LAMBDA_1` to `LAMBDA_3` are the
    eigenvalues, descending, and `CONTRAST` their sum. `DX`, `DY`, `DZ` is the axis of slowest collapse, which has no
    sign. `EDGE` marks rows within two scales of an edge, and `NOISE` is the contrast's shot noise. Rows that are not
    `USED` hold NaN and -1.
    """

    @property
    def eigenvalues(self) -> Any:
        """A tensor (rows, 3) on the device, which has gradients in any weights or pixels that require them."""
        return self._extra("eigenvalues")

    @property
    def cube(self) -> Any:
        """The class of each cell as a `Map`, indexed [x, y, z], with -1 outside the footprint."""
        return self._extra("cube")

    @property
    def volume_shares(self) -> np.ndarray:
        """(4,): the share of the footprint's volume in each class."""
        return self._extra("volume_shares")

    @property
    def galaxy_shares(self) -> np.ndarray | None:
        """(4,): the share of the catalogue's galaxies in each class. None for a cube."""
        return self._extra("galaxy_shares")

    def summary(self) -> str:
        """Say what was chosen and found, as `torchridge classify` does.

        Returns:
            A few lines of text.
        """
        return as_text(self._extra("lines"))

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        slab: tuple[float, float] | None = None,
        title: str | None = None,
        overwrite: bool = False,
    ) -> Any:
        """Draw the rows of a slab or a wedge in the colours of their classes.

        Args:
            path: Where to save it, if anywhere: .png, .pdf or .svg.
            slab: The range (low, high) shown, of the last coordinate or of Dec. By default the fullest two scales.
            title: Plain text, in place of the usual title.
            overwrite: Replace a file that is there.

        Returns:
            The matplotlib figure.
        """
        from torchridge._plot.environments import draw_environments

        return _saved(
            draw_environments(self, self._extra("coordinates"), CLASS_NAMES, slab, title, self._extra("is_grid")),
            path,
            overwrite,
        )


def _saved(figure: Any, path: str | os.PathLike[str] | None, overwrite: bool) -> Any:
    from torchridge._plot.figure import save

    if path is not None:
        save(figure, Path(path), overwrite)
    return figure
