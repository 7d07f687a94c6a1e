"""What the recipe finds, as arrays with one row for each thing, in native units. None is what was not asked for.

Lengths are the ruler's, and directions are unit vectors in its coordinates. References to other rows are -1 for none.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(kw_only=True)
class Places:
    points: np.ndarray
    density: np.ndarray
    contrast: np.ndarray
    edge: np.ndarray  # Whether it is near the region's.


@dataclass(kw_only=True)
class RidgePlaces(Places):
    significance: np.ndarray
    significant: np.ndarray
    direction: np.ndarray | None = None  # Of a filament,
    normal: np.ndarray | None = None  # or of a wall in three dimensions.
    uncertainty: np.ndarray | None = None


@dataclass(kw_only=True)
class RidgePoints(RidgePlaces):
    start: np.ndarray
    iterations: np.ndarray
    eigenvalues: np.ndarray
    unstable: np.ndarray | None = None
    basin: np.ndarray | None = None
    filament: np.ndarray | None = None


@dataclass(kw_only=True)
class CurveSamples(RidgePlaces):
    filament: np.ndarray
    arc: np.ndarray
    bridge: np.ndarray


@dataclass(kw_only=True)
class Filaments(RidgePlaces):
    length: np.ndarray
    angular_length: np.ndarray | None
    curvature: np.ndarray
    closed: np.ndarray
    false_rate: np.ndarray | None = None
    local_false_rate: np.ndarray | None = None
    width: np.ndarray | None = None
    is_resolved: np.ndarray | None = None  # Otherwise the width is only a limit.
    first_node: np.ndarray | None = None
    last_node: np.ndarray | None = None


@dataclass(kw_only=True)
class NodePlaces(Places):
    is_mode: np.ndarray
    is_knot: np.ndarray
    branches: np.ndarray | None = None
    significant_branches: np.ndarray | None = None


@dataclass
class Surroundings:
    """Of galaxies: the nearest filament, or wall, and the nearest node."""

    points: np.ndarray
    distance: np.ndarray | None = None
    node: np.ndarray | None = None
    node_distance: np.ndarray | None = None
    filament: np.ndarray | None = None
    arc: np.ndarray | None = None
    direction: np.ndarray | None = None
    kept: np.ndarray | None = None  # By denoising.
    group: np.ndarray | None = None
    corrected: np.ndarray | None = None  # The points without their fingers of God, from which all else is measured.
    row: np.ndarray | None = None  # In the caller's catalogue.


@dataclass
class Voids:
    points: np.ndarray
    radius: np.ndarray
    depth: np.ndarray
    contrast: np.ndarray
    edge: np.ndarray

    @property
    def is_underdense(self) -> np.ndarray:
        return self.contrast < 0


@dataclass
class GroupPlaces:
    points: np.ndarray
    richness: np.ndarray
    radius: np.ndarray  # The root mean square distance of the members from the centre.


@dataclass
class Crossings:
    """Of the spheres about some centres."""

    points: np.ndarray
    radius: np.ndarray
    connectivity: np.ndarray
    filaments: np.ndarray
    row: np.ndarray | None = None


@dataclass
class TidalPlaces:
    points: np.ndarray
    row: np.ndarray
    environment: np.ndarray
    eigenvalues: np.ndarray
    direction: np.ndarray  # Of slowest collapse.
    edge: np.ndarray
    noise: np.ndarray | None

    @property
    def contrast(self) -> np.ndarray:
        return self.eigenvalues.sum(1)


@dataclass
class WeightedPlaces:
    points: np.ndarray
    weight: np.ndarray


@dataclass
class Thumbnail:
    """A map in blocks."""

    points: np.ndarray
    value: np.ndarray


@dataclass
class Tally:
    """What became of the galaxies and the starts, and the settings that were chosen."""

    galaxies: int
    kept: int
    mesh: int
    starts: int
    unconverged: int
    off_ridge: int
    outside: int
    min_significance: float
    tol: float
    device: str


@dataclass
class Findings:
    tally: Tally
    ridge: RidgePoints
    nodes: NodePlaces
    galaxies: Surroundings
    filaments: Filaments | None = None
    curves: CurveSamples | None = None
    voids: Voids | None = None
    groups: GroupPlaces | None = None
    scatterings: int = 0  # On which the false-discovery rates rest.
    is_grouped: bool = False  # Whether that makes significance against shot noise misleading.
