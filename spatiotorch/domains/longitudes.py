"""Longitudes as numbers that can be averaged and ordered, wherever the meridian at which they jump lies."""

import re

import numpy as np

_NAME = re.compile(r"(?<![a-z])(lon|lng|long)(?![a-z])|longitude|^(shoot|haul|start|end|mid|dec)long?$")
_PLANAR = re.compile(r"(?<![a-z])(km|m|utm)(?![a-z])")
# Places that leave no gap of this many degrees go round the globe.
SMALLEST_GAP = 30.0


def is_longitude(name: object, values: np.ndarray) -> bool:
    """Whether the name says so, and the values could be degrees."""
    text = str(name).lower()
    return bool(_NAME.search(text) and not _PLANAR.search(text) and np.abs(values).max() <= 360)


def circles_the_globe(longitudes: np.ndarray) -> bool:
    return _widest_gap(longitudes)[1] < SMALLEST_GAP and np.ptp(longitudes) > 180


def unwrapped(longitudes: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Degrees that run on from the western end of the places. Those that do already come back as they are.

    Places that circle the globe have no end. With `weights`, they are cut opposite their weighted mean direction.
    """
    west, gap = _widest_gap(longitudes)
    if circles_the_globe(longitudes):
        if weights is None:
            return longitudes
        centre = np.angle(weights @ np.exp(1j * np.radians(longitudes)), deg=True)
        return turned_to(longitudes, centre % 360 if longitudes.min() >= 0 or abs(centre) > 90 else centre)
    if np.ptp(longitudes) <= 360 - gap + 1e-6:
        return longitudes
    return turned_to(longitudes, (west + 180) % 360 - 180 + (360 - gap) / 2)


def turned_to(longitudes: np.ndarray, centre: float) -> np.ndarray:
    """The same meridians, within 180 degrees of `centre`."""
    return longitudes - 360 * np.floor((longitudes - centre + 180) / 360)


def _widest_gap(longitudes: np.ndarray) -> tuple[float, float]:
    """The longitude at the eastern end of the widest gap, and its width."""
    distinct = np.unique(longitudes % 360)
    gaps = np.diff(distinct, prepend=distinct[-1] - 360)
    return float(distinct[gaps.argmax()]), float(gaps.max())
