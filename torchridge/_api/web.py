"""A result, and what can be done with it."""

import copy
import os
from functools import cached_property
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from torchridge._api.graphs import as_networkx, as_tensors
from torchridge._api.summary import summarise
from torchridge._display import as_html, as_text
from torchridge._errors import InputError
from torchridge._geometry.geometries import Geometry
from torchridge._io.coordinates import Coordinates
from torchridge._io.results.export import export_result
from torchridge._io.results.file import Result, read_result, write_result
from torchridge._io.results.tables import underdense
from torchridge._keywords import MeasureKeywords, MeasuringKeywords, ReadKeywords
from torchridge._options import MEASURE_GROUPS, MeasureOptions, ReadOptions, build, check_names
from torchridge._plot.page import is_page, write_page
from torchridge._signatures import takes_options

PathLike = str | os.PathLike[str]


class Web:
    """What `find_filaments`, `run_survey` and `read_web` return.

    `ridge`, `nodes`, `filaments`, `curves`, `galaxies`, `voids`, `groups` and `shells` are astropy tables, which are
    empty where they were not computed. Their lengths are in degrees on the sphere, in comoving Mpc where redshifts give
    distances, and otherwise in the positions' unit.

    Args:
        result: Private. Get a web from one of those calls.

    Attributes:
        meta: A dictionary of what was read, chosen, dropped and found.

    Example:
        >>> mock = tr.mocks.cross(1000, centre=(180, 30))
        >>> web = tr.find_filaments(mock.points, geometry="sphere", bandwidth="3deg")
        >>> web.connectivity([[180, 30]], radius="10deg")["CONNECTIVITY"].tolist()
        [4]
        >>> web.write("cross.fits")
        >>> len(tr.read_web("cross.fits").galaxies)
        1000
    """

    def __init__(self, result: Result) -> None:
        self._result, self.meta = result, result.meta

    ridge = property(lambda self: self._result.tables["RIDGE"], doc="The converged ridge points.")
    nodes = property(lambda self: self._result.tables["NODES"], doc="Modes, knots and junctions.")
    filaments = property(lambda self: self._result.tables["FILAMENTS"], doc="One row for each filament.")
    curves = property(lambda self: self._result.tables["CURVES"], doc="Ordered, even samples of each filament.")
    galaxies = property(lambda self: self._result.tables["GALAXIES"], doc="One row for each row of the input.")
    voids = property(
        lambda self: self._result.tables["VOIDS"], doc="The basins between filaments, flagged if underdense."
    )
    groups = property(lambda self: self._result.tables["GROUPS"], doc="The groups of galaxies, richest first.")
    shells = property(lambda self: self._result.tables["SHELLS"], doc="A survey's shells.")

    @cached_property
    def _window(self) -> Any:
        from torchridge._pipeline.windows import restore_window  # It needs torch, which reading and exporting do not.

        return restore_window(self._result)

    @property
    def geometry(self) -> Geometry:
        """The space in which the web was found."""
        return Coordinates.from_meta(self.meta).geometry

    @property
    def bandwidth(self) -> Any:
        """As `KDE` takes it, so in radians on the sky. None for a survey, whose shells each have their own."""
        widths = self.meta.get("bandwidth")
        return widths and (widths[0] if len(widths) == 1 else tuple(widths))

    @property
    def bandwidth_curve(self) -> Any:
        """The trials of `bandwidth="auto"`, as a table; it is empty if the bandwidth was not chosen so.

        `BANDWIDTH` has the unit of the result's lengths. `SCORE` is the log likelihood that a held-out group gains
        over an unclustered one, and `ERROR` its standard error.
        """
        from astropy.table import Table

        if not (curve := self.meta.get("bandwidth_curve")):
            return Table()
        widths = np.array(curve["bandwidth"]) * Coordinates.from_meta(self.meta).length_factor
        columns = {"BANDWIDTH": widths, "SCORE": curve["score"], "ERROR": curve["error"]}
        return Table(
            columns,
            units={"BANDWIDTH": self._result.tables["GALAXIES"]["DISTANCE"].unit}
            if "DISTANCE" in self.galaxies.colnames
            else None,
        )

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that repeat the run."""
        options = copy.deepcopy(self.meta["options"])
        if Coordinates.from_meta(self.meta).option is None or (self.meta["factors"][0][2] and "box" not in options):
            options["geometry"] = self.geometry
        return options

    def points(self, table: str = "ridge") -> Any:
        """A table's positions, as `KDE` and the metrics take them.

        Args:
            table: Its name, such as "ridge", "curves", "nodes" or "galaxies".

        Returns:
            A float64 tensor (rows, D) of embedding coordinates, on the CPU.
        """
        import torch

        return torch.from_numpy(Coordinates.from_meta(self.meta).from_columns(self._result.table(table)))

    def summary(self) -> str:
        """Say what was chosen, dropped and found, as `torchridge find` does.

        Returns:
            A few lines of text.
        """
        return as_text(summarise(self._result))

    def _repr_html_(self) -> str:
        return as_html(f"The web of {self.meta['source']}", summarise(self._result))

    def write(self, path: PathLike, overwrite: bool = False) -> None:
        """Write all the tables to a FITS file, which appears whole or not at all.

        Args:
            path: The file. It is compressed if its name ends in .gz.
            overwrite: Replace a file that is there. Otherwise that raises FileExistsError.
        """
        write_result(self._result, Path(path), overwrite)

    def export(self, path: PathLike, table: str | None = None, overwrite: bool = False) -> None:
        """Write one table as ECSV, or the curves as VTK polylines.

        Args:
            path: The file, whose name ends in .ecsv or .vtk.
            table: Its name, such as "filaments". By default the curves or, where there are none, the ridge points.
            overwrite: Replace a file that is there.
        """
        export_result(self._result, Path(path), table, overwrite)

    def to_networkx(self, significant: bool = True) -> Any:
        """The web as a `networkx.MultiGraph`, with one edge for each filament.

        Args:
            significant: Keep only the significant filaments.

        Returns:
            A graph whose first vertices are the rows of `nodes`, and the rest the filaments' loose ends. Each has `pos`
            in embedding coordinates, `is_node`, `density`, `contrast`, `mode`, `knot` and `edge`. An edge's key is its
            `FILAMENT`, and it has that row's columns in lower case, in the table's units.
        """
        return as_networkx(self._result, significant)

    def to_tensors(self, significant: bool = True, *, dtype: Any = None, device: Any = "cpu") -> dict[str, Any]:
        """The same graph as PyTorch Geometric lays one out, so that `Data(**web.to_tensors())` takes it.

        Args:
            significant: Keep only the significant filaments.
            dtype: Of the real values. By default, float32.
            device: Where to put them.

        Returns:
            `pos` (vertices, D); `x` (vertices, 5), of DENSITY, CONTRAST, MODE, KNOT and EDGE; `edge_index`
            (2, 2 filaments), with each filament one way and then all the other way; `edge_attr` (2 filaments, 6), of
            LENGTH, WIDTH, CURVATURE, DENSITY, CONTRAST and SIGNIFICANCE; and `edge_filament`, each one's `FILAMENT`.
        """
        return as_tensors(self._result, significant, dtype, device)

    def plot(
        self,
        path: PathLike | None = None,
        *,
        shell: int | None = None,
        slab: tuple[float, float] | None = None,
        title: str | None = None,
        fingers: bool = False,
        overwrite: bool = False,
    ) -> Any:
        """Draw a sky map, a wedge of the cone or a slab of a box; or write a page that shows the web in 3-D.

        Args:
            path: Where to save it, if anywhere: .png, .pdf or .svg; or .html for the page, which needs plotly.
            shell: Which shell of a survey. By default the fullest, or on a page all.
            slab: The range (low, high) shown: of Dec in degrees for a wedge, of the last coordinate for a box, of
                redshift for a spectral cube. By default the fullest five bandwidths; all on a page or of that cube.
            title: Plain text, in place of the usual title.
            fingers: Also draw the galaxies as observed, before their fingers of God were compressed.
            overwrite: Replace a file that is there.

        Returns:
            The matplotlib figure, or None for a page.
        """
        if path is not None and is_page(Path(path)):
            return write_page(self._result, Path(path), shell, slab, title, fingers, overwrite)
        from torchridge._plot.figure import draw, save

        figure = draw(self._result, shell, slab, title, fingers)
        if path is not None:
            save(figure, Path(path), overwrite)
        return figure

    def plot_bandwidth(self, path: PathLike | None = None, *, title: str | None = None, overwrite: bool = False) -> Any:
        """Draw `bandwidth_curve` with the bandwidth that it chose.

        Args:
            path: Where to save it, if anywhere.
            title: Plain text, in place of the usual title.
            overwrite: Replace a file that is there.

        Returns:
            The matplotlib figure.
        """
        from torchridge._plot.bandwidth import draw_curve
        from torchridge._plot.figure import save

        if not len(curve := self.bandwidth_curve):
            remedy = "draw one of its shells' files" if "shells" in self.meta else "find it with --bandwidth auto"
            raise InputError(f"the result has no curve that chose its bandwidth; {remedy}")
        coordinates = Coordinates.from_meta(self.meta)
        chosen = self.meta["bandwidth_curve"]["chosen"] * coordinates.length_factor
        figure = draw_curve(curve, chosen, coordinates.length_unit, title)
        if path is not None:
            save(figure, Path(path), overwrite)
        return figure

    @takes_options(ReadOptions)
    def nearest(self, catalog: Any, *, anywhere: bool = False, **options: Unpack[ReadKeywords]) -> Any:
        """Find the nearest significant filament and node to each row of any catalogue.

        Args:
            catalog: Anything that `read_catalog` reads, or plain rows. Those are embedding coordinates or, on the
                sphere and the cone, RA and Dec in degrees and then any redshift.
            anywhere: Also answer for rows outside the survey's footprint or depth, and give them `EDGE`.

        Returns:
            A table like `galaxies`, with one row for each of the catalogue's: `FILAMENT`, the `DISTANCE` to it and its
            direction there, `NODE` and `NODE_DISTANCE`. `EDGE` marks rows within two bandwidths of the survey's edge.
            Rows that it did not see, or that could not be used, are not `USED` and hold NaN and -1.
        """
        from torchridge._api.queries import nearest_table

        check_names(options, ReadOptions)
        return nearest_table(self._result, self._window, catalog, build(ReadOptions, options), anywhere)

    @takes_options(ReadOptions)
    def connectivity(
        self, centres: Any, radius: Any, *, anywhere: bool = False, **options: Unpack[ReadKeywords]
    ) -> Any:
        """Count the significant filaments that cross a sphere about each centre, or on the sky a circle.

        Args:
            centres: A catalogue or plain rows, as for `nearest`.
            radius: One length, one for each centre, or the name of a column of `centres`. Bare numbers have the unit
                of the result's lengths, which on the sphere is degrees; text such as "1.5Mpc" has its own.
            anywhere: As for `nearest`.

        Returns:
            A table with one row for each centre. `CONNECTIVITY` counts the crossings, so a filament that passes
            through counts twice, and `FILAMENTS` the distinct filaments. `EDGE` marks centres within their radius, or
            two bandwidths, of the survey's edge. Those that it did not see are not `USED`, and hold -1.
        """
        from torchridge._api.queries import connectivity_table

        check_names(options, ReadOptions)
        return connectivity_table(self._result, self._window, centres, radius, build(ReadOptions, options), anywhere)

    @takes_options(*MEASURE_GROUPS)
    def profile(  # type: ignore[misc]  # `table` was here before the options were.
        self,
        values: Any,
        bins: Any = 10,
        *,
        against: str = "DISTANCE",
        table: Any = None,
        catalog: Any = None,
        **options: Unpack[MeasuringKeywords],
    ) -> Any:
        """Average a quantity against the distance to the web.

        Args:
            values: (n,), one for each row of the input, or a column's name. Masked and NaN values are left out.
            bins: Their edges in the unit of the result's lengths, or a number of equally full bins. Edges may have a
                unit of their own, as a Quantity or as text such as "0,1,2,4Mpc".
            against: The column of distances, such as "DISTANCE_MPC" or "NODE_DISTANCE", whose unit bare edges then
                have.
            table: A result of `nearest`, in place of `galaxies`; or, with a `catalog`, the name of its table.
            catalog: The rows, as for `nearest`. By default, the web's own galaxies.

        Returns:
            A `Measurement` with the values' `MEAN` and `MEDIAN`. `ERROR` takes the rows as independent, which galaxies
            are not; `JACKKNIFE_ERROR` does not, and is the one to publish.
        """
        from torchridge._api.measuring.profile import value_profile

        if catalog is not None and isinstance(table, str | int):
            options["table"], table = table, None
        return self._measured(
            value_profile, bins, options, values, against, table, catalog, has_window=catalog is not None
        )

    @takes_options(*MEASURE_GROUPS)
    def density_profile(
        self,
        catalog: Any = None,
        bins: Any = 10,
        *,
        randoms: Any = None,
        weights: Any = None,
        per_filament: bool = False,
        **options: Unpack[MeasuringKeywords],
    ) -> Any:
        """Measure the density contrast of any catalogue against the distance to the filaments.

        The web was laid through its own galaxies, so their profile is too high within about a bandwidth.

        Args:
            catalog: The rows, as for `nearest`. By default, the web's own galaxies.
            bins: As for `profile`.
            randoms: Points that show the catalogue's mean density. By default the web's own randoms or its footprint
                do, with the catalogue's own selection in distance.
            weights: (n,), such as masses, or a column's name.
            per_filament: Give one row for each filament instead, of all that lies between the first and the last edge.

        Returns:
            A `Measurement` with `CONTRAST` and its `ERROR`; the `EXPECTED_COUNT`, or weight, of unclustered rows; and
            `PER_LENGTH`, the count or weight for each unit of the filaments' length. With `per_filament`, a table of
            `FILAMENT`, `LENGTH`, `COUNT`, `PER_LENGTH`, and `EXCESS_PER_LENGTH` over that of unclustered rows.

        Example:
            >>> mock = tr.mocks.voronoi_box(6000, cells=8)
            >>> web = tr.find_filaments(mock.points[::2], box=100, bandwidth=3)
            >>> found = web.density_profile(mock.points[1::2], bins=[0, 2, 10, 20])
            >>> (found["CONTRAST"] > 0).tolist()
            [True, False, False]
        """
        from torchridge._api.measuring.density import density_profile

        return self._measured(density_profile, bins, options, catalog, randoms, weights, per_filament)

    @takes_options(*MEASURE_GROUPS)
    def alignment(
        self,
        vectors: Any,
        bins: Any = 10,
        *,
        catalog: Any = None,
        vector_frame: str | None = None,
        **options: Unpack[MeasuringKeywords],
    ) -> Any:
        """Measure how spins or shapes align with the nearest filament.

        Args:
            vectors: (n, D) along the web's axes, which for a survey are ICRS's; or on the sky (n,) position angles, in
                degrees east of north. Or their columns' names, as "jx,jy,jz". NaN and zero vectors are left out.
            bins: As for `profile`.
            catalog: The rows, as for `nearest`. By default, the web's own galaxies.
            vector_frame: That of vectors or angles on the sky, if it is not ICRS: "galactic", "supergalactic", ...

        Returns:
            A `Measurement` with `MEAN_COS`, the mean `|cos|`, and its `ERROR`. `EXPECTED` is that of isotropic vectors,
            and `SHUFFLED` that of these vectors dealt to other rows. Angles, and vectors in a plane, also have
            `MEAN_ANGLE`, `ANGLE_ERROR` and `EXPECTED_ANGLE` in degrees.
        """
        from torchridge._api.measuring.vectors import alignment

        return self._measured(alignment, bins, options, vectors, catalog, vector_frame, has_window=catalog is not None)

    @takes_options(*MEASURE_GROUPS)
    def flow(
        self,
        velocities: Any,
        bins: Any = 10,
        *,
        catalog: Any = None,
        vector_frame: str | None = None,
        **options: Unpack[MeasuringKeywords],
    ) -> Any:
        """Measure mean velocities about the filaments, each in the frame of rest of its own rows within the bins.

        Args:
            velocities: (n, D) peculiar velocities along the web's axes, or their columns' names.
            bins: As for `profile`.
            catalog: The rows, as for `nearest`. By default, the web's own galaxies.
            vector_frame: As for `alignment`.

        Returns:
            A `Measurement` in the velocities' unit. `RADIAL` is towards the spine, so infall is positive. `ALONG` is
            towards the denser end. `ROTATION` is in the sense in which the rest of that filament turns, and
            `SIGNED_ROTATION` is right-handed about the way to the denser end. Each has its error, as `RADIAL_ERROR`.
        """
        from torchridge._api.measuring.vectors import flow

        return self._measured(flow, bins, options, velocities, catalog, vector_frame, has_window=catalog is not None)

    @takes_options(MeasureOptions)
    def stack(self, map: Any, bins: Any = 10, *, probes: int = 1_000_000, **options: Unpack[MeasureKeywords]) -> Any:
        """Average a map against the distance from the spines. Pixels without data are left out.

        A web with distances is projected onto a sky map, each filament at its own distance.

        Args:
            map: A `Map`, its file or its array: HEALPix, an image or a cube.
            bins: As for `profile`. A number of them reaches to five bandwidths.
            probes: About the most places at which the map is read. More lower the noise of a large web on a fine map.

        Returns:
            A `Measurement` in the map's unit, with `MEAN` and its `ERROR`. `EXPECTED` is the mean about the same
            filaments at random places, and `EXCESS`, with `EXCESS_ERROR`, the difference.
        """
        from torchridge._api.measuring.stack import stack

        check_names(options, MeasureOptions)
        return self._measured(stack, bins, options, map, probes)

    def _measured(self, measure: Any, bins: Any, options: Any, *arguments: Any, has_window: bool = True) -> Any:
        from torchridge._api.measuring.bins import Wanted
        from torchridge._api.measuring.choices import Request
        from torchridge._compute.device import HOST, computing_on

        check_names(options, *MEASURE_GROUPS)
        own, reading = build(MeasureOptions, options), build(ReadOptions, options)
        with computing_on(HOST):
            return measure(
                Request(self._result, self._window if has_window else None, Wanted.of(bins), own, reading), *arguments
            )

    def __repr__(self) -> str:
        tables = {"filaments": self.filaments, "nodes": self.nodes, "voids": underdense(self.voids)}
        counts = ", ".join(f"{len(table):,} {name}" for name, table in tables.items())
        return f"Web({self.meta['geometry']}, {len(self._result.unread('RIDGE')):,} ridge points, {counts})"


def read_web(path: PathLike) -> Web:
    """Read a result of this or any earlier release.

    Args:
        path: A file that `torchridge find` or `Web.write` wrote, or a survey's folder.

    Returns:
        The `Web`, with all of its tables. Large ones are read from the file when they are first used.
    """
    return Web(read_result(Path(path) / "catalog.fits" if Path(path).is_dir() else Path(path)))
