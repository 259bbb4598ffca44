"""The thresholds that cut an interval in a search for an order statistic.

They are evenly spaced among the float64 values, and not on the number line. So a search ends on
the very value after a fixed number of passes, however wide the declared range is.
"""

import numpy as np

from keyfold.stats._analysis import SEARCH_PARTS
from keyfold.stats._checks import Floats


def cut(low: float, high: float) -> Floats:
    """The last value of each part of `[low, high]`, but for the last part."""
    first, last = _position(low), _position(high)
    positions = np.array(
        [first + (last - first) * it // SEARCH_PARTS for it in range(1, SEARCH_PARTS)],
        np.int64,
    )
    return np.copysign(np.abs(positions).view(np.float64), positions)


def _position(value: float) -> int:
    """Neighbouring floats have neighbouring positions, and both zeros have 0."""
    bits = int(np.float64(abs(value)).view(np.int64))
    return -bits if value < 0 else bits
