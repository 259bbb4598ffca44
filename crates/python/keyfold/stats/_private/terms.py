"""The terms that a private study has by default."""

import codecs
import logging
import os
import re
from collections.abc import Mapping
from typing import Any

from keyfold import keys
from keyfold._arguments import count
from keyfold._models import Path

_log = logging.getLogger("keyfold")


def with_defaults(terms: dict[str, Any], members: Path | None) -> dict[str, Any]:
    """Each site adds noise enough for `min_cohort` sites, so that is all that a round must have."""
    privacy = terms["privacy"]
    is_by_site = isinstance(privacy, Mapping) and privacy.get("unit") == "client"
    if is_by_site and "clip" not in privacy:
        _log.warning(
            "With the unit client and no clip, each whole site counts as about one row:"
            " set `clip` in `privacy` to the number of rows of a large site"
        )
    sizes = [
        count(it, terms[it])
        for it in ("sites", "min_roster")
        if terms.get(it) is not None
    ]
    if not sizes and isinstance(members, str | os.PathLike):
        sizes = [_identities(members)]
    return {"min_cohort": min(sizes), **terms} if sizes else terms


def _identities(pin_file: Path) -> int:
    # This refuses a file that is missing or malformed, so its lines need only be counted.
    keys.fingerprint(pin_file)
    with open(pin_file, "rb") as file:
        data = file.read()
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if is_wide else "utf-8", "replace").lower()
    return len(
        set(re.findall(r"(?:^|[\r\n])(?:[^\S\r\n]|\ufeff)*+([0-9a-f]{64})", text))
    )
