"""The two conversions that scripts need around the other functions. Angles are degrees."""

from typing import Any

import numpy as np

__all__ = ["cart2sph", "sph2cart"]


def cart2sph(x: Any, y: Any, z: Any) -> tuple[Any, Any, Any]:
    """From Cartesian coordinates to angles.

    Args:
        x, y, z: Numbers, or arrays of one shape.

    Returns:
        The longitude from -180 to 180 and the latitude, in degrees, and the radius.
    """
    ring = np.hypot(x, y)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, ring)), np.hypot(ring, z)


def sph2cart(theta: Any, phi: Any, r: Any = 1) -> tuple[Any, Any, Any]:
    """From angles to Cartesian coordinates.

    Args:
        theta, phi: The longitude and the latitude in degrees: numbers, or arrays of one shape.
        r: The radius.

    Returns:
        x, y and z.
    """
    longitude, latitude = np.radians(theta), np.radians(phi)
    return (r * np.cos(latitude) * np.cos(longitude), r * np.cos(latitude) * np.sin(longitude), r * np.sin(latitude))
