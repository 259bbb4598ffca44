"""Creates a study."""

from collections.abc import Mapping
from typing import Any

from keyfold._admin import Admin
from keyfold._arguments import count
from keyfold._models import Path
from keyfold.errors import SettingError
from keyfold.stats import _analysis, _columns
from keyfold.stats._private.terms import with_defaults
from keyfold.stats._study import Study

DEFAULT_MIN_CELL = 5


def create(
    admin: Admin,
    name: str,
    columns: Mapping[str, Mapping[str, Any]],
    *,
    sites: int | None = None,
    members: Path | None = None,
    min_cell: int | None = None,
    privacy: Mapping[str, Any] | None = None,
    **terms: Any,
) -> Study:
    """Creates a study, and opens it to sites.

    Every answer covers the same sites. Without `sites` or `members`, they are those that are
    online at the first question.

    Args:
        admin: An administrator of the tenant.
        name: The study's name, which is also its campaign's.
        columns: Each column's `{"type": "number", "min": 0, "max": 120}` or
            `{"type": "category", "values": ["f", "m"]}`, by its name.
        sites: How many sites the first question waits for.
        members: A pin file that lists the sites.
        min_cell: Results leave out figures that rest on fewer rows. It does not bind the server.
            By default it is 5. A private study has no threshold.
        privacy: Makes the study differentially private: `unit`, `epsilon`, `delta`, `max_rounds`,
            which is how many questions it allows, and `clip`, which is how many rows of one unit
            count in full. `min_cohort` is then by default all the sites, or `min_roster`.
        **terms: Other terms of the campaign, such as `min_cohort`.
    """
    if min_cell is None:
        min_cell = DEFAULT_MIN_CELL if privacy is None else 0
    elif min_cell and privacy is not None:
        raise SettingError(
            "a private study protects small cells with its noise: leave out `min_cell`"
        )
    study = {
        "version": _analysis.VERSION,
        "columns": _columns.to_json(_columns.parse(columns)),
        "min_cell": count("min_cell", min_cell),
    }
    if sites is not None:
        terms["sites"] = count("sites", sites, least=2)
    if privacy is not None:
        terms = with_defaults({**terms, "privacy": privacy}, members)
    campaign = admin.create_campaign(
        name, None, start=True, study=study, members=members, **terms
    )
    return Study(admin, campaign)
