"""The one table of options. It serves keywords, flags, TOML files and help, and imports nothing heavy."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from torchridge import _parsing as parse
from torchridge._errors import InputError
from torchridge._limits import FEWEST_GALAXIES, MOST_REGIONS, MOST_REPLICATES, MOST_SCATTERINGS

_T = TypeVar("_T")
BACKENDS = ("auto", "tensor", "fused", "raster", "tiles", "dense", "lists", "grid")


def _option(default: Any, parser: Callable[[Any], Any], placeholder: str, text: str, accepts: str = "") -> Any:
    """`accepts` is the type of its keyword, where that does not follow from the type of the parsed value."""
    metadata = {"parse": parser, "placeholder": placeholder, "help": text, "accepts": accepts}
    return dataclasses.field(default=default, metadata=metadata)


def _choice(default: str | None, choices: str, text: str) -> Any:
    words = choices.split("|")
    return _option(default, parse.one_of(*words), choices, text, f"Literal{words}".replace("'", '"'))


def _switch(default: bool | None, text: str) -> Any:
    return _option(default, parse.switch, "", text)


def _column(text: str) -> Any:
    return _option(None, parse.text, "COLUMN", text, "str | int")


@dataclass(frozen=True)
class ReadOptions:
    """Reading a catalogue"""

    table: str | None = _option(
        None, parse.text, "NAME", "the table's name, number or HDF5 path (default: the first)", "str | int"
    )
    ra: str | None = _column("right ascension, or the frame's longitude; columns go by name, or by number from 1")
    dec: str | None = _column("declination, or the frame's latitude")
    redshift: str | None = _column("redshift, or 'none'")
    velocity: str | None = _column("cz in km/s, in place of a redshift")
    redshift_error: str | None = _column("each redshift's Gaussian sigma, in the redshift's or velocity's own unit")
    positions: tuple[str, ...] | None = _option(
        None, parse.several(parse.text), "X,Y,Z", "columns of flat coordinates, or one vector column"
    )
    weight: str | None = _column(
        "weights: a column, a formula such as 'w1 * w2', or 'none' (default: a column named 'weight', if there is one)"
    )
    frame: str | None = _choice(None, "icrs|fk5|fk4|galactic|supergalactic|ecliptic", "the frame of the angles")
    angle_unit: str | None = _choice(None, "deg|rad|hour", "the unit of the angles; 'hour' leaves Dec in degrees")
    missing: tuple[float, ...] | None = _option(
        None, parse.several(parse.number), "V,V", "more values that mean 'missing'"
    )
    delimiter: str | None = _option(None, parse.delimiter, "CHAR", "a text file's separator, or 'tab' or 'space'")
    decimal: str | None = _choice(None, "point|comma", "a text file's decimal mark")
    encoding: str | None = _option(None, parse.encoding, "NAME", "a text file's encoding")
    ra_range: tuple[float, float] | None = _option(
        None, parse.pair, "LOW,HIGH", "keep this RA in degrees; 350,10 wraps"
    )
    dec_range: tuple[float, float] | None = _option(None, parse.interval, "LOW,HIGH", "keep this Dec in degrees")
    z_range: tuple[float, float] | None = _option(None, parse.interval, "LOW,HIGH", "keep LOW <= z < HIGH")
    where: str | None = _option(None, parse.text, "TEST", "keep the rows that pass, as in 'mass > 1e11 and pid == -1'")
    carry: tuple[str, ...] | None = _option(None, parse.several(parse.text), "A,B", "columns to copy into GALAXIES")
    chunks: bool = _switch(True, "read all the files of a simulation's split output")
    unique: bool = _switch(False, "drop rows that repeat an earlier row's position")


@dataclass(frozen=True)
class RecipeOptions:
    """Finding the web"""

    recipe: str = _choice("published", "published|auto", "'auto' changes other defaults to find the best web it can")
    geometry: Any = _option(
        None,
        parse.geometry,
        "sphere|cone|flat",
        "the space in which ridges are found (default: sphere for angles, flat for positions)",
    )
    box: tuple[float, ...] | str | None = _option(
        None,
        parse.box,
        "L",
        "the side or sides of a periodic box in the positions' unit, or 'none' (default: what the file states)",
    )
    cosmology: Any = _option(
        None,
        parse.anything,
        "MODEL",
        "an astropy name, or 'FlatLambdaCDM(H0=70, Om0=0.3)' (default: what the file states, or Planck18)",
    )
    bandwidth: tuple[str, ...] | str | None = _option(
        None,
        parse.bandwidth,
        "B",
        "the kernel's sigma, as 1.2deg, 5Mpc or 1deg,0.002, or 'auto'; bare angles are radians (default: by rule)",
    )
    bandwidth_scale: tuple[float, ...] | None = _option(
        None, parse.several(parse.positive), "S", "times the rule of thumb (default: 0.25 on the sphere, otherwise 0.6)"
    )
    adaptive_bandwidth: bool | None = _switch(
        None, "let the bandwidth grow with distance, as the galaxies' separation does"
    )
    selection: Any = _option(
        None, parse.anything, "FILE", "allow for a selection function: a table of n(z), 'estimate' or 'none'"
    )
    compress_fingers: bool | None = _switch(None, "shrink each group along the line of sight to its size across it")
    groups: bool = _switch(False, "write the table of groups, and each galaxy's group")
    linking_length: float = _option(0.2, parse.between(0.01, 0.5), "B", "that of groups, in mean separations")
    richness_power: float = _option(
        1.0, parse.between(0, 1), "P", "a compact group of N galaxies weighs as N^P of them"
    )
    denoise: str = _choice("quantile", "quantile|std|std-capped|none", "the rule that drops low-density galaxies")
    denoise_fraction: float = _option(0.2, parse.fraction, "F", "the share that 'quantile' drops, and the cap")
    start: Any = _option(
        None, parse.anything, "CATALOG", "start from these points, or from 'galaxies', not from a mesh"
    )
    mesh_spacing: float | None = _option(
        None, parse.positive, "S", "between starts, in bandwidths (default: 0.7 in 2-D, 1.2 in more)"
    )
    mesh_trim: float | None = _option(
        None, parse.fraction, "F", "the low-density share of starts to drop (default: 0.15 of a mesh, none of --start)"
    )
    dim: int = _option(1, parse.whole(1, 99), "D", "the ridges' dimension: 1 for filaments, 2 for walls")
    metric: str = _choice("bandwidth", "bandwidth|native", "the units of eigenvectors, where bandwidths are unequal")
    log_density: bool = _switch(True, "find ridges of the log density, as the published results do")
    tol: float | None = _option(
        None, parse.positive, "T", "the last step, in bandwidths (default: 1e-4, or 1e-7 in float64)"
    )
    max_iter: int = _option(1000, parse.whole(1, 10**6), "N", "the most steps of any point")
    footprint: str = _choice("infer", "infer|none", "without a mask or randoms, whether to infer the survey's edges")
    mask: Any = _option(
        None, parse.anything, "FILE", "a HEALPix map that is above zero inside, a MOC, or mangle's polygons"
    )
    mask_frame: str | None = _choice(None, "icrs|galactic|ecliptic", "the mask's frame (default: as stated, or icrs)")
    randoms: Any = _option(None, parse.anything, "CATALOG", "find ridges of the density over that of these points")
    randoms_weight: str | None = _column(
        "the randoms' weights: a column, a formula or 'none' (default: those of --weight, if they have its columns)"
    )
    nodes: bool = _switch(True, "find modes and knots")
    componentwise: bool = _switch(False, "on a product, climb to modes one factor at a time")
    graph: bool = _switch(True, "trace filaments, and measure them, the galaxies and the voids")
    min_significance: float | None = _option(
        None, parse.number, "S", "the cut on significance (default: 3, or 2.5 for filaments in 3-D and more)"
    )
    false_rate: float | str | None = _option(
        None, parse.rate, "Q", "cut on the false-discovery rate instead, such as 0.1; or 'none'"
    )
    null: str | None = _choice(
        None,
        "random|local",
        "the rate that is cut: against groups at random places, or within their walls (default: random)",
    )
    scatterings: int | None = _option(
        None, parse.whole(1, MOST_SCATTERINGS), "N", "catalogues behind each rate (default: 1 to 8, by size)"
    )
    bootstrap: int = _option(0, parse.whole(0, MOST_REPLICATES), "B", "the number of bootstrap replicates")
    bootstrap_kind: str = _choice("nonparametric", "nonparametric|smoothed|groups", "how replicates are drawn")
    bootstrap_batch: int | None = _option(
        None, parse.whole(1, MOST_REPLICATES), "N", "replicates at a time (default: by memory)"
    )
    seed: int = _option(0, parse.whole(0, 2**63 - 1), "N", "the seed of the replicates and the scatterings")
    device: str = _option("auto", parse.text, "D", "cpu, cuda, cuda:1, ...; 'auto' takes CUDA if there is one", "Any")
    dtype: str = _option("float32", parse.dtype, "float32|float64", "the precision of the kernel sums", "Any")
    backend: str | None = _option(
        None, parse.one_of(*BACKENDS), "NAME", "how kernels are summed; 'tensor' runs what a GPU would (default: auto)"
    )

    def __post_init__(self) -> None:
        if self.cut_on_false_rate and (self.dim != 1 or not self.graph):
            raise InputError("--false-rate is one of whole filaments, so it needs the graph and --dim 1; leave it out")
        if self.null == "local" and not self.cut_on_false_rate:
            raise InputError(
                "--null local needs a false-discovery rate; give --recipe auto or --false-rate, or leave it out"
            )
        if self.cut_on_false_rate and self.min_significance is not None:
            raise InputError("--false-rate and --min-significance exclude each other; give only one")

    @property
    def cut_on_false_rate(self) -> float | None:
        return self.false_rate if isinstance(self.false_rate, float) else None

    @property
    def has_selection(self) -> bool:
        return self.selection is not None and not (isinstance(self.selection, str) and self.selection == "none")

    @property
    def needs_groups(self) -> bool:
        is_resampled = self.bootstrap > 0 and self.bootstrap_kind == "groups"
        is_judged = self.bandwidth == "auto" or self.cut_on_false_rate is not None
        return self.groups or self.richness_power != 1 or is_resampled or is_judged

    @property
    def needs_mean_density(self) -> bool:
        return bool(self.needs_groups or self.compress_fingers or self.adaptive_bandwidth or self.has_selection)


@dataclass(frozen=True)
class MapOptions:
    """Maps and cubes"""

    map: bool | None = _switch(None, "read a map, not a catalogue; a file that plainly holds one needs no such flag")
    field: str | None = _column("the column of a HEALPix table, or the plane of an image (default: the first)")
    planes: tuple[int, ...] | None = _option(
        None, parse.several(parse.whole(1, 10**9)), "FIRST,LAST", "sum these planes of a FITS cube, counted from 1"
    )
    noise: Any = _option(
        None,
        parse.noise,
        "SIGMA",
        "the sigma of each pixel: a level, a map, or 'poisson' (default: judge by random phases)",
    )


@dataclass(frozen=True)
class ShellOptions:
    """Cutting shells"""

    shell_mpc: float | None = _option(None, parse.positive, "MPC", "the shells' comoving thickness (default: 20)")
    shell_dz: float | None = _option(None, parse.positive, "DZ", "their thickness in redshift instead")
    shell_edges: tuple[float, ...] | None = _option(
        None, parse.several(parse.number), "Z,Z,...", "their edges in redshift instead"
    )
    shell_overlap: float | None = _option(
        None, parse.between(0, 0.9), "F", "the share of each shell that the next also covers (default: 0)"
    )
    min_galaxies: int = _option(100, parse.whole(FEWEST_GALAXIES, 10**9), "N", "skip shells with fewer galaxies")


@dataclass(frozen=True)
class ClusterOptions:
    """Running on Dask"""

    workers: int | None = _option(None, parse.whole(1, 1024), "N", "start a local cluster of N workers")
    scheduler: str | None = _option(None, parse.text, "ADDRESS", "use the cluster of this scheduler")


@dataclass(frozen=True)
class RegionOptions:
    """Cutting regions"""

    regions: int | None = _option(
        None, parse.whole(1, MOST_REGIONS), "N", "cut the sample into N regions, which are joined as one web"
    )
    memory: float | None = _option(
        None, parse.gigabytes, "GB", "cut it into as many as fit this each, as 3 or 3GB", "float | str"
    )
    work: str | None = _option(
        None,
        parse.path,
        "FOLDER",
        "keep finished regions here, so that a rerun resumes (default: "
        "for the command, OUTPUT.regions until it is done)",
        "Any",
    )


def _as_in(group: Any, name: str) -> Any:
    original = group.__dataclass_fields__[name]
    return dataclasses.field(default=original.default, metadata=original.metadata)


@dataclass(frozen=True)
class ClassifyOptions:
    """Tidal classes"""

    cells: int | None = _option(
        None, parse.whole(4, 10**5), "N", "cells along the mesh's longest side (default: two to a scale)"
    )
    map: bool | None = _as_in(MapOptions, "map")
    contrast: bool | None = _switch(None, "a cube holds a contrast, not a density (default: if any pixel is negative)")
    box: tuple[float, ...] | str | None = _as_in(RecipeOptions, "box")
    cosmology: Any = _as_in(RecipeOptions, "cosmology")
    selection: Any = _option(
        None, parse.anything, "FILE", "a survey's selection function: a table of n(z), or 'none' (default: estimate)"
    )
    compress_fingers: bool | None = _switch(None, "shrink a survey's groups along the line of sight (default: on)")
    mask: Any = _as_in(RecipeOptions, "mask")
    mask_frame: str | None = _as_in(RecipeOptions, "mask_frame")
    randoms: Any = _option(None, parse.anything, "CATALOG", "points that show the mean density")
    randoms_weight: str | None = _as_in(RecipeOptions, "randoms_weight")
    device: str = _as_in(RecipeOptions, "device")
    dtype: str = _option("float32", parse.dtype, "float32|float64", "the precision of the tidal field", "Any")


@dataclass(frozen=True)
class MeasureOptions:
    """Measuring about filaments"""

    filaments: Any = _option(
        None,
        parse.anything,
        "WHICH",
        "'all', their numbers, a flag for each, or a test such as 'LENGTH > 10' of the significant ones (default: "
        "the significant ones)",
    )
    avoid_nodes: str | None = _option(
        None, parse.measure, "R", "leave out all that is so near a node of the web, as 2 or 1.5Mpc", "Any"
    )
    by: Any = _option(
        None, parse.anything, "COLUMN", "measure apart in bins of this column, or of one value for each row"
    )
    by_bins: Any = _option(
        None, parse.anything, "EDGES", "those bins' edges, or a number of equally full ones (default: 3)"
    )
    patches: int = _option(
        32, parse.whole(2, 4096), "N", "the jackknife's patches; each should be wider than the correlations"
    )
    seed: int = _option(0, parse.whole(0, 2**63 - 1), "N", "the seed of random points, places and shuffles")


CLASSIFY_GROUPS = (ReadOptions, ClassifyOptions)
MEASURE_GROUPS = (MeasureOptions, ReadOptions)
SURVEY_GROUPS = (ReadOptions, RecipeOptions, ShellOptions, ClusterOptions)
GROUPS = (*SURVEY_GROUPS, MapOptions, RegionOptions)
SUITE_GROUPS = (ReadOptions, RecipeOptions, ClusterOptions)
EVERY_GROUP = (*GROUPS, ClassifyOptions, MeasureOptions)  # A config holds only the first.
FIND_GROUPS = (ReadOptions, RecipeOptions, MapOptions, RegionOptions, ClusterOptions)
PATH_OPTIONS = ("start", "mask", "randoms", "selection")
PATH_WORDS = {
    "start": ("galaxies",),
    "selection": ("estimate", "none"),
    "noise": ("poisson",),
}  # Values of those that name no file.
# Pairs of options that cannot both hold.
RIVALS = (
    ("bandwidth", "bandwidth_scale"),
    ("start", "mesh_spacing"),
    ("redshift", "velocity"),
    ("positions", "ra"),
    ("positions", "dec"),
    ("shell_mpc", "shell_dz"),
    ("shell_mpc", "shell_edges"),
    ("shell_dz", "shell_edges"),
    ("workers", "scheduler"),
    ("regions", "memory"),
)
# Options that came after the first format are left out of a result at these defaults, so that it stays as it was.
LATER_DEFAULTS = {
    name: getattr(group, name)
    for group, later in (
        (ReadOptions, ["chunks", "unique"]),
        (RecipeOptions, ["recipe", "groups", "linking_length", "richness_power"]),
    )
    for name in later
}
# The defaults under --recipe auto.
AUTO = {
    "bandwidth": "auto",
    "groups": True,
    "richness_power": 0.5,
    "denoise": "none",
    "mesh_trim": 0.4,  # Without denoising, the fainter starts lead only to ridges that cannot be significant.
    "false_rate": 0.1,
    "bootstrap_kind": "groups",
}
# And where redshifts place the galaxies in three dimensions.
AUTO_IN_DEPTH = {"compress_fingers": True, "selection": "estimate", "adaptive_bandwidth": True}


def describe(field: dataclasses.Field[Any]) -> str:
    """An option's help with its defaults, as the command, the docstrings and the manual give it."""

    def shown(value: Any) -> str:
        return str(value) if field.metadata["placeholder"] else "on" if value else "off"

    text, _, stated = field.metadata["help"].partition(" (default: ")
    is_unset = field.default is None and field.metadata["placeholder"]
    defaults = [] if is_unset and not stated else [f"default: {stated.removesuffix(')') or shown(field.default)}"]
    is_of_recipe = field in dataclasses.fields(RecipeOptions)
    if is_of_recipe and field.name in AUTO:
        defaults.append(f"under the auto recipe: {shown(AUTO[field.name])}")
    elif is_of_recipe and field.name in AUTO_IN_DEPTH:
        defaults.append(f"under the auto recipe in 3-D: {shown(AUTO_IN_DEPTH[field.name])}")
    return text + f" ({'; '.join(defaults)})" * bool(defaults)


def is_word(name: str, value: Any) -> bool:
    """Whether the value of an option that may name a file is one of its words instead."""
    return isinstance(value, str) and value in PATH_WORDS.get(name, ())


def names(*groups: Any) -> list[str]:
    return [field.name for group in groups for field in dataclasses.fields(group)]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def check_names(values: Mapping[str, Any], *groups: Any) -> None:
    known = names(*groups)
    for name in values:
        if name not in known:
            import difflib

            close = difflib.get_close_matches(name, known, n=1)
            remedy = f"did you mean {close[0]!r}?" if close else f"the options are {', '.join(known)}"
            raise InputError(f"there is no option {name!r} here; {remedy}")


def build(group: type[_T], values: Mapping[str, Any]) -> _T:
    """The group's options among `values`, parsed and checked. None stands for the default."""
    parsed = {}
    for field in dataclasses.fields(group):  # type: ignore[arg-type]
        if (value := values.get(field.name)) is not None:
            try:
                parsed[field.name] = field.metadata["parse"](value)
            except ValueError as error:
                shown = " ".join(repr(value).split())[:60]
                raise InputError(f"{flag(field.name)} must be {error}, not {shown}") from None
    for first, second in RIVALS:
        if first in parsed and second in parsed:
            raise InputError(f"{flag(first)} and {flag(second)} exclude each other; give only one")
    return group(**(_auto_defaults(parsed) if parsed.get("recipe") == "auto" else {}) | parsed)


def _auto_defaults(given: Mapping[str, Any]) -> dict[str, Any]:
    """Less those that the given options rule out."""
    is_ruled_out = {
        "bandwidth": "bandwidth_scale" in given,
        "denoise": "denoise_fraction" in given,
        "mesh_trim": "start" in given,
        "false_rate": "min_significance" in given or given.get("dim", 1) != 1 or not given.get("graph", True),
    }
    return {name: value for name, value in AUTO.items() if not is_ruled_out.get(name)}
