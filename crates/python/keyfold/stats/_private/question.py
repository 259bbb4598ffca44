"""The analyst's one question of a private analysis, and what a reader should know of its noise."""

import numpy as np

from keyfold.errors import KeyfoldError
from keyfold.stats import _request
from keyfold.stats._checks import Floats
from keyfold.stats._inquiry import Inquiry
from keyfold.stats._private import steps

#: A count within this many standard deviations of zero could be noise alone, and is no divisor.
SIGNIFICANT = 3


def ask(inquiry: Inquiry) -> tuple[Floats, float]:
    """The pooled vector by group, and the standard deviation of the noise in each number."""
    [name], terms = inquiry.analysis.steps, inquiry.privacy
    step = steps.parse(inquiry.analysis, name, {})
    sums = inquiry.send(
        _request.write(inquiry.analysis, name, {}),
        [step.vector.to_json()],
        bound=terms["clip"] * step.row_length,
    )
    if sums.noise is None:
        raise KeyfoldError(
            "the server did not say how much noise the answer has: upgrade the server"
        )
    unit = "site" if terms["unit"] == "client" else "patient"
    inquiry.notes.append(
        "These figures have noise, for differential privacy. The whole study costs each"
        f" {unit} at most ε = {terms['epsilon']:g}, with δ = {terms['delta']:g}. A {unit}"
        f" with more rows than the clip of {terms['clip']:g} may be scaled down. The error"
        " bars cover the noise alone, and neither that scaling nor sampling error."
    )
    return np.reshape(sums[step.vector.name], step.vector.shape), sums.noise
