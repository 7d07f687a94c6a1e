"""Equal-area sky maps, with east to the left: Lambert's about a footprint, Hammer's for the whole sky."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from torchridge._geometry.rows import norm
from torchridge._geometry.sky import rotation_to, sky_angles, unit_vectors

_WIDEST_PATCH = 100.0  # Degrees from the centre.
_GRID = {"color": "0.82", "lw": 0.45, "zorder": 0.5}
_LABEL = {"fontsize": 7.5, "color": "0.3", "zorder": 5}


class SkyMap:
    """Page coordinates are degrees at the map's centre."""

    def __init__(self, ra: np.ndarray, dec: np.ndarray) -> None:
        vectors = unit_vectors(ra, dec)
        centre = vectors.mean(0)
        self._ra, self._dec = map(float, sky_angles(centre))
        if abs(self._dec) > 89.9 - 10 * norm(vectors - centre).mean():
            self._ra, self._dec = 0.0, float(np.copysign(90, self._dec))
        self._rotation = rotation_to(self._ra, self._dec)
        self.is_whole = np.quantile(vectors @ self._rotation[:, 2], 0.002) < np.cos(np.radians(_WIDEST_PATCH))
        place = self.place(ra, dec)
        low, high = np.quantile(place, [0.0005, 0.9995], axis=0)  # Lone outliers do not set the frame.
        margin = 0.04 * (high - low).max()
        self.low, self.high = low - margin, high + margin
        if self.is_whole:
            self.low, self.high = np.array([-172.0, -86.0]), np.array([172.0, 86.0])

    @property
    def area(self) -> float:
        """That of the frame."""
        return float(np.prod(self.high - self.low))

    @property
    def centre(self) -> tuple[float, float]:
        return self._ra, self._dec

    @property
    def name(self) -> str:
        return f"RA {_degrees(round(self._ra, 1) % 360)}, Dec {_degrees(round(self._dec, 1))}"

    def place(self, ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
        if self.is_whole:
            south, east, up = unit_vectors((ra - 180) / 2, dec).T[[2, 1, 0]] * [[-1], [2], [1]]
        else:
            south, east, up = (unit_vectors(ra, dec) @ self._rotation).T
        return np.degrees(np.sqrt(2 / np.maximum(1 + up, 1e-9)))[:, None] * np.column_stack([-east, -south])

    def frame(self, axes: Any) -> None:
        axes.set(xlim=(self.low[0], self.high[0]), ylim=(self.low[1], self.high[1]), aspect="equal")
        if self.is_whole:
            self._whole_grid(axes)
        else:
            self._patch_grid(axes)

    def _whole_grid(self, axes: Any) -> None:
        axes.set_axis_off()
        sweep = np.linspace(0, 1, 181)
        for ra in range(0, 361, 30):
            axes.plot(
                *self.place(0 * sweep + ra, 180 * sweep - 90).T, **(_GRID if ra % 360 else {"color": "0.1", "lw": 0.8})
            )
            if ra % 60 == 0 and ra % 360:
                axes.text(*self.place(np.array([ra]), np.zeros(1))[0], f"{ra}°", ha="center", va="bottom", **_LABEL)
        for dec in range(-60, 61, 30):
            line = self.place(360 * sweep, 0 * sweep + dec)
            axes.plot(*line.T, **_GRID)
            axes.text(
                *line[-1],
                f"{_degrees(dec)} ",
                ha="right",
                va="bottom" if dec > 0 else "top" if dec else "center",
                **_LABEL,
            )

    def _patch_grid(self, axes: Any) -> None:
        x, y = (np.radians(part).ravel() for part in np.meshgrid(*np.linspace(self.low, self.high, 61).T))
        shrink = np.sqrt(np.maximum(1 - (x**2 + y**2) / 4, 0))
        ra, dec = sky_angles(np.column_stack([-y * shrink, -x * shrink, 2 * shrink**2 - 1]) @ self._rotation.T)
        ra = (ra - self._ra + 180) % 360 - 180 + self._ra
        is_polar = np.ptp(ra) > 340
        ra_span = (0, 360) if is_polar else (ra.min(), ra.max())
        dec_span = (max(dec.min() - 0.05 * np.ptp(dec), -90), min(dec.max() + 0.05 * np.ptp(dec), 90))
        # A small panel has room for fewer labels.
        locator = MaxNLocator(
            8 if axes.get_gridspec().ncols == 1 else 5,
            steps=[1, 1.5, 2, 3, 6, 10] if np.ptp(dec) > 20 else [1, 2, 5, 10],
        )
        meridians = np.arange(0, 360, 30) if np.ptp(ra) > 200 else locator.tick_values(*ra_span)
        sweep = np.linspace(0, 1, 721)
        lines = {
            _degrees(value % 360): self.place(0 * sweep + value, dec_span[0] + np.ptp(dec_span) * sweep)
            for value in meridians
        }
        axes.set_xticks(*self._draw(axes, lines, 1, label_the_rest=False))
        parallels = [value for value in locator.tick_values(*dec_span) if abs(value) < 90]
        lines = {
            _degrees(value): self.place(ra_span[0] + np.ptp(ra_span) * (1.1 * sweep - 0.05), 0 * sweep + value)
            for value in parallels
        }
        axes.set_yticks(*self._draw(axes, lines, 0, label_the_rest=True))
        axes.set(xlabel="Right ascension", ylabel="Declination")

    def _draw(
        self, axes: Any, lines: dict[str, np.ndarray], across: int, label_the_rest: bool
    ) -> tuple[list[float], list[str]]:
        """Draw grid lines, and return ticks where they cross the left edge (0) or the bottom (1)."""
        ticks, labels, along = [], [], 1 - across
        for label, line in lines.items():
            axes.plot(*line.T, **_GRID)
            height = line[:, across] - self.low[across]
            crossings = [
                line[at, along] + (line[at + 1, along] - line[at, along]) * height[at] / (height[at] - height[at + 1])
                for at in np.flatnonzero(height[1:] * height[:-1] < 0)
            ]
            crossings = [value for value in crossings if self.low[along] < value < self.high[along]]
            ticks += crossings
            labels += [label] * len(crossings)
            inside = line[np.all(np.abs(2 * line - self.low - self.high) < 0.92 * (self.high - self.low), axis=1)]
            if label_the_rest and not crossings and len(inside):
                axes.text(*inside[(inside @ [1, -1]).argmin()], label, ha="center", va="center", **_LABEL)
        return ticks, labels


def _degrees(value: Any) -> str:
    return f"{round(value, 8) + 0:.8g}°".replace("-", "\u2212")
