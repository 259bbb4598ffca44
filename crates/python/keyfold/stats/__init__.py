"""Statistics on several sites' tables, of which the server sees only totals.

    study = keyfold.stats.create(admin, "lung", columns, sites=3)
    invitation = study.invite(3)
    study.describe()

`create` makes a study, a site takes part with `join`, and `simulate` does both on this machine.
"""

from keyfold import _extras

with _extras.needing("stats"):
    import pandas as _pandas  # noqa: F401

from keyfold.stats._create import create
from keyfold.stats._export import to_csv
from keyfold.stats._newton import FitError
from keyfold.stats._simulate import simulate
from keyfold.stats._site import join
from keyfold.stats._study import Study
from keyfold.stats._table import TableError

__all__ = ["FitError", "Study", "TableError", "create", "join", "simulate", "to_csv"]
