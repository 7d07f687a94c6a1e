"""Angles on the sky and unit vectors."""

import numpy as np


def unit_vectors(ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    """Rows (n, 3) for angles in degrees."""
    longitude, latitude = np.radians(ra, dtype=float), np.radians(dec, dtype=float)
    ring = np.cos(latitude)
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], axis=-1)


def sky_angles(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """RA in [0, 360) and Dec, in degrees, of vectors of any length."""
    x, y, z = vectors[..., 0], vectors[..., 1], vectors[..., 2]
    ra = np.degrees(np.arctan2(y, x)) % 360
    return np.where(ra == 360, 0.0, ra), np.degrees(np.arctan2(z, np.hypot(x, y)))


def east_north(ra: np.ndarray, dec: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unit vectors towards east and north at angles in degrees."""
    return unit_vectors(ra + 90, np.zeros_like(dec)), unit_vectors(ra, dec + 90)


def rotation_to(ra: float, dec: float) -> np.ndarray:
    """The rotation matrix that takes the north pole to (ra, dec). It has no singular direction."""
    angles = np.array(ra, dtype=float), np.array(dec, dtype=float)
    east, north = east_north(*angles)
    return np.stack([-north, east, unit_vectors(*angles)], axis=1)


def in_ra_range(ra: np.ndarray, low: float, high: float) -> np.ndarray:
    """Whether each RA lies on the way east from `low` to `high`, which may pass through zero."""
    return (ra - low) % 360 <= ((high - low) % 360 or 360)
