"""The options for type checkers and editors. scripts/write_options.py writes this from `_options`."""

from typing import Any, Literal, TypedDict

from numpy.typing import ArrayLike


class ReadKeywords(TypedDict, total=False):
    table: str | int | None
    ra: str | int | None
    dec: str | int | None
    redshift: str | int | None
    velocity: str | int | None
    redshift_error: str | int | None
    positions: ArrayLike | None
    weight: str | int | None
    frame: Literal["icrs", "fk5", "fk4", "galactic", "supergalactic", "ecliptic"] | None
    angle_unit: Literal["deg", "rad", "hour"] | None
    missing: ArrayLike | None
    delimiter: str | None
    decimal: Literal["point", "comma"] | None
    encoding: str | None
    ra_range: ArrayLike | None
    dec_range: ArrayLike | None
    z_range: ArrayLike | None
    where: str | None
    carry: ArrayLike | None
    chunks: bool | None
    unique: bool | None


class RecipeKeywords(TypedDict, total=False):
    recipe: Literal["published", "auto"] | None
    geometry: Any
    box: ArrayLike | None
    cosmology: Any
    bandwidth: ArrayLike | None
    bandwidth_scale: ArrayLike | None
    adaptive_bandwidth: bool | None
    selection: Any
    compress_fingers: bool | None
    groups: bool | None
    linking_length: float | None
    richness_power: float | None
    denoise: Literal["quantile", "std", "std-capped", "none"] | None
    denoise_fraction: float | None
    start: Any
    mesh_spacing: float | None
    mesh_trim: float | None
    dim: int | None
    metric: Literal["bandwidth", "native"] | None
    log_density: bool | None
    tol: float | None
    max_iter: int | None
    footprint: Literal["infer", "none"] | None
    mask: Any
    mask_frame: Literal["icrs", "galactic", "ecliptic"] | None
    randoms: Any
    randoms_weight: str | int | None
    nodes: bool | None
    componentwise: bool | None
    graph: bool | None
    min_significance: float | None
    false_rate: float | str | None
    null: Literal["random", "local"] | None
    scatterings: int | None
    bootstrap: int | None
    bootstrap_kind: Literal["nonparametric", "smoothed", "groups"] | None
    bootstrap_batch: int | None
    seed: int | None
    device: Any
    dtype: Any
    backend: str | None


class ShellKeywords(TypedDict, total=False):
    shell_mpc: float | None
    shell_dz: float | None
    shell_edges: ArrayLike | None
    shell_overlap: float | None
    min_galaxies: int | None


class ClusterKeywords(TypedDict, total=False):
    workers: int | None
    scheduler: str | None


class MapKeywords(TypedDict, total=False):
    map: bool | None
    field: str | int | None
    planes: ArrayLike | None
    noise: Any


class RegionKeywords(TypedDict, total=False):
    regions: int | None
    memory: float | str | None
    work: Any


class ClassifyKeywords(TypedDict, total=False):
    cells: int | None
    map: bool | None
    contrast: bool | None
    box: ArrayLike | None
    cosmology: Any
    selection: Any
    compress_fingers: bool | None
    mask: Any
    mask_frame: Literal["icrs", "galactic", "ecliptic"] | None
    randoms: Any
    randoms_weight: str | int | None
    device: Any
    dtype: Any


class MeasureKeywords(TypedDict, total=False):
    filaments: Any
    avoid_nodes: Any
    by: Any
    by_bins: Any
    patches: int | None
    seed: int | None


class FindKeywords(ReadKeywords, RecipeKeywords, MapKeywords, RegionKeywords, ClusterKeywords):
    pass


class SurveyKeywords(ReadKeywords, RecipeKeywords, ShellKeywords, ClusterKeywords):
    pass


class SuiteKeywords(ReadKeywords, RecipeKeywords, ClusterKeywords):
    pass


class ClassifyingKeywords(ReadKeywords, ClassifyKeywords):
    pass


class MeasuringKeywords(MeasureKeywords, ReadKeywords):
    pass
