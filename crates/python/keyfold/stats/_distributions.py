"""The tail probabilities that the tests and intervals need."""

import math
from statistics import NormalDist

#: A 95% interval reaches this many standard errors to each side.
Z_95 = NormalDist().inv_cdf(0.975)


def chi_squared_tail(statistic: float, degrees: int) -> float:
    """The chance of a larger statistic. For whole degrees of freedom, it is a finite sum."""
    half = statistic / 2
    if half <= 0:
        return 1.0
    tail = math.erfc(math.sqrt(half)) if degrees % 2 else 0.0
    for twice in range(degrees % 2, degrees, 2):
        power = twice / 2
        tail += math.exp(power * math.log(half) - half - math.lgamma(power + 1))
    return min(tail, 1.0)
