"""The command line's grammar. It imports nothing heavy, so help and usage errors come at once."""

import argparse
import dataclasses
import re
from typing import Any, NoReturn

from torchridge._options import (
    CLASSIFY_GROUPS,
    FIND_GROUPS,
    MEASURE_GROUPS,
    SURVEY_GROUPS,
    MapOptions,
    ReadOptions,
    describe,
    flag,
)
from torchridge._version import __version__

MEASUREMENTS = ("profile", "density", "alignment", "flow", "stack")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # So that "-5,5" is a value, not a flag.

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchridge: error: {message}; see '{self.prog} --help'\n")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchridge", description="Find the cosmic web in a galaxy catalogue.")
    parser.add_argument("--version", action="version", version=f"torchridge {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, *inputs: str, output: str | None = None, default: str | None = None) -> Any:
        sub = commands.add_parser(name, help=text, description=text[0].upper() + text[1:] + ".")
        for each in inputs:
            sub.add_argument(
                each,
                metavar=each.upper(),
                help="a table of galaxies" if each == "catalog" else "a result file, or a survey's folder",
            )
        if output:
            sub.add_argument(
                "-o",
                "--output",
                default=default,
                required=default is None,
                metavar="PATH",
                help=output + f" (default: {default})" * bool(default),
            )
            sub.add_argument("--overwrite", action="store_true", help="replace what is there")
        return sub

    demo = command(
        "demo", "make a mock web, find it and draw it", output="the folder to write to", default="torchridge-demo"
    )
    demo.add_argument("--seed", type=int, default=0, metavar="N", help="the mock's seed (default: 0)")
    demo.add_argument("--device", default="auto", metavar="D", help="cpu, cuda, ... (default: auto)")

    find = command(
        "find",
        "find the filaments of one sample or map, or of many",
        output="the FITS file to write, or for many a folder",
        default="web.fits",
    )
    find.add_argument("catalog", nargs="+", metavar="CATALOG", help="a table of galaxies or a map; or many tables")
    find.add_argument(
        "--statistics",
        metavar="B,B",
        help="add each catalogue's WebStatistics at these bandwidths to the folder's table",
    )
    survey = command("survey", "find them shell by shell; a rerun resumes", "catalog", output="the survey's folder")
    for sub, groups in ((find, FIND_GROUPS), (survey, SURVEY_GROUPS)):
        sub.add_argument("--plot", metavar="PATH", help="also draw a picture: .png, .pdf, .svg, or .html for 3-D")
        sub.add_argument("--config", metavar="TOML", help="a file of options, which flags override")
        sub.add_argument("-q", "--quiet", action="store_true", help="show no progress and no summary")
        _add_options(sub, *groups)

    inspect = command("inspect", "show how a catalogue or a map is understood", "catalog")
    inspect.add_argument("--config", metavar="TOML", help="a file of options, which flags override")
    _add_options(inspect, ReadOptions, MapOptions)

    plot = command(
        "plot", "draw a result", "web", output="the picture: .png, .pdf, .svg, or .html for 3-D", default="web.png"
    )
    plot.add_argument(
        "--shell", type=int, metavar="N", help="which shell of a survey (default: the fullest, or in .html all)"
    )
    plot.add_argument(
        "--slab", metavar="LOW,HIGH", help="the range of Dec in a wedge, of a box's last axis, or of a cube's redshift"
    )
    plot.add_argument("--title", metavar="TEXT", help="in place of the usual one; it is shown as it is")
    plot.add_argument("--fingers", action="store_true", help="draw the wedge before and after --compress-fingers")
    plot.add_argument("--bandwidth-curve", action="store_true", help="draw how --bandwidth auto chose, not the web")

    export = command(
        "export", "write a result's table as ECSV, or its curves as VTK", "web", output="a .ecsv or .vtk file"
    )
    export.add_argument(
        "--table",
        metavar="NAME",
        help="RIDGE, NODES, FILAMENTS, CURVES, GALAXIES, VOIDS, GROUPS, SHELLS or MAP (default: CURVES)",
    )

    nearest = command(
        "nearest",
        "give each row of a catalogue its nearest filament and node",
        "web",
        "catalog",
        output="a .ecsv or .fits file",
    )

    connectivity = command(
        "connectivity",
        "count the filaments that cross a sphere about each row of a catalogue",
        "web",
        "catalog",
        output="a .ecsv or .fits file",
    )
    connectivity.add_argument(
        "--radius", required=True, metavar="R", help="as 2, 1.5Mpc or 20arcmin, or the name of a column"
    )
    for sub in (nearest, connectivity):
        sub.add_argument("--anywhere", action="store_true", help="also answer for rows that the survey did not see")
        _add_options(sub, ReadOptions)

    classify = command(
        "classify",
        "give each galaxy its tidal class: void, wall, filament or node",
        "catalog",
        output="a .ecsv or .fits file",
    )
    classify.add_argument("--scale", required=True, metavar="R", help="the smoothing's sigma, as 3, 3Mpc/h or 4pix")
    classify.add_argument("--threshold", type=float, default=0.2, metavar="T", help="of the eigenvalues (default: 0.2)")
    classify.add_argument("--at", metavar="CATALOG", help="classify these places, not the galaxies")
    classify.add_argument("--cube", metavar="FITS", help="also write the class of each cell")
    classify.add_argument("--slab", metavar="LOW,HIGH", help="the range of Dec, or of the last axis, that --plot shows")
    classify.add_argument("-q", "--quiet", action="store_true", help="show no summary")

    measure = command("measure", "measure something against the distance to a web", output="a .ecsv or .fits file")
    measure.add_argument("kind", choices=MEASUREMENTS, metavar="KIND", help=f"one of {', '.join(MEASUREMENTS)}")
    measure.add_argument("web", metavar="WEB", help="a result file, or a survey's folder")
    measure.add_argument(
        "catalog", nargs="?", metavar="CATALOG", help="a table, or for a stack a map (default: the web's galaxies)"
    )
    measure.add_argument(
        "--bins",
        default="10",
        metavar="BINS",
        help="edges, as 0,1,2,4Mpc, or a number of equally full bins (default: 10)",
    )
    measure.add_argument(
        "--values",
        "--vectors",
        metavar="A,B,C",
        help="the column of a profile, or those of vectors, velocities or a position angle",
    )
    measure.add_argument("--vector-frame", metavar="FRAME", help="that of vectors or angles on the sky (default: icrs)")
    measure.add_argument("--randoms", metavar="CATALOG", help="for a density, points that show the catalogue's mean")
    measure.add_argument("--per-filament", action="store_true", help="for a density, one row for each filament")
    measure.add_argument("--field", metavar="COLUMN", help="for a stack, the map's column or plane")
    measure.add_argument("--mask", metavar="FILE", help="for a stack, a map that is above zero where there are data")
    measure.add_argument("--probes", type=int, metavar="N", help="for a stack, the most places read (default: 1000000)")
    for sub, own in ((classify, CLASSIFY_GROUPS), (measure, MEASURE_GROUPS)):
        sub.add_argument("--plot", metavar="PATH", help="also draw a picture: .png, .pdf or .svg")
        sub.add_argument("--title", metavar="TEXT", help="in place of the picture's usual one; it is shown as it is")
        _add_options(sub, *own)

    selftest = command("selftest", "compare a device with the float64 reference on the CPU")
    selftest.add_argument("--device", default="auto", metavar="D", help="cpu, cuda, ... (default: auto)")
    return parser


def _add_options(parser: argparse.ArgumentParser, *groups: Any) -> None:
    """Flags default to None, so that only those given override a config."""
    for group in groups:
        section = parser.add_argument_group(group.__doc__.lower())
        for field in dataclasses.fields(group):
            text, placeholder = describe(field).replace("%", "%%"), field.metadata["placeholder"]
            if placeholder:
                section.add_argument(flag(field.name), metavar=placeholder, help=text)
            else:
                section.add_argument(flag(field.name), action=argparse.BooleanOptionalAction, help=text)
