"""Mock catalogues whose true filaments are known. The same seed gives the same mock."""

from torchridge._mocks.haloes import in_haloes
from torchridge._mocks.mock import Mock
from torchridge._mocks.shapes import circle, cross, spiral, von_mises_fisher_mixture
from torchridge._mocks.sheets import clouds, walls
from torchridge._mocks.survey import survey_of_box
from torchridge._mocks.voronoi import voronoi_box, voronoi_cone, voronoi_sky

__all__ = [
    "Mock",
    "circle",
    "clouds",
    "cross",
    "in_haloes",
    "spiral",
    "survey_of_box",
    "von_mises_fisher_mixture",
    "voronoi_box",
    "voronoi_cone",
    "voronoi_sky",
    "walls",
]
