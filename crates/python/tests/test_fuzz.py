"""Fuzz targets for what the statistics package decodes: a site's table, and a server's requests.

pytest tries each target's seeds, and damaged copies of them. `scripts/fuzz-python` runs this file
as a program, under Atheris.
"""

import contextlib
import copy
import io
import json
import logging
import os
import random
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

if __name__ == "__main__":
    import atheris

    instrumenting = atheris.instrument_imports(include=["keyfold"])
else:
    instrumenting = contextlib.nullcontext()
with instrumenting:
    from keyfold.errors import SettingError
    from keyfold.stats import _analysis, _columns, _request, _steps, _table
    from keyfold.stats._methods import METHODS, PRIVATE_STEPS
    from keyfold.stats._private import steps as private_steps
    from keyfold.stats._rows import Rows

COLUMNS = _columns.parse(
    {
        "age": {"type": "number", "min": 0, "max": 120},
        "died": {"type": "number", "min": 0, "max": 1},
        "town": {"type": "category", "values": ["Zürich", "Bern"]},
    }
)
ROWS = pd.DataFrame(
    {"id": [1, 1, 2], "age": [61.5, np.nan, 7], "died": [0, 1, 1], "town": "Zürich"}
)
TABLE = _table.read(ROWS, COLUMNS)


def table_seeds():
    parquet = io.BytesIO()
    ROWS.to_parquet(parquet, compression=None)
    european = "sep=;\r\n" + ROWS.to_csv(sep=";", decimal=",", quoting=1)
    return [ROWS.to_csv().encode(), european.encode("utf-16"), parquet.getvalue()]


def table(data):
    """Reads a file for a plain study and for a private one. What comes out must be in range."""
    Path("table").write_bytes(data)
    accepted = 0
    for read in (_table.read, lambda *it: _table.read_private(*it, "id")[0]):
        try:
            found = read("table", COLUMNS)
        except _table.TableError as error:
            assert str(error).isprintable()
        else:
            assert found["age"].dropna().between(0, 120).all()
            accepted += 1
    return accepted == 2


def request_seeds():
    def seed(method, variables, step, parameters, options, by=None, is_private=False):
        fields = {"id": "0" * 16, "method": method, "variables": variables, "by": by}
        fields |= {"where": [["age", ">", 5]], "options": options}
        analysis = _analysis.parse(fields, COLUMNS, is_private)
        parse = private_steps.parse if is_private else _steps.parse
        vectors = [it.to_json() for it in parse(analysis, step, parameters).vectors]
        return [_request.write(analysis, step, parameters), vectors, is_private]

    ranks = {"samples": [0], "lows": [64], "highs": [128]}
    seeds = [
        seed("quantiles", ["age"], "ranks", ranks, {"probabilities": [0.5]}, "town"),
        seed("glm", ["died", "age", "town"], "design", {}, {"family": "binomial"}),
        seed("kaplan_meier", ["age", "died"], "events", {}, {"grid": [1, 50]}),
        seed("counts", ["town"], "private_cells", {}, {}, is_private=True),
        {"version": 1, "columns": _columns.to_json(COLUMNS), "min_cell": 5},
    ]
    return [json.dumps(it).encode() for it in seeds]


def request(data):
    """Reads a study's terms, or a question, which the site must then be able to answer."""
    try:
        # The SDK has parsed it before, and passes on only what is finite and not too deep.
        parsed = json.loads(data)
        json.dumps(parsed, allow_nan=False)
    except (ValueError, RecursionError):
        return False
    try:
        match parsed:
            case [asked, [*vectors], bool(is_private)] if all(
                isinstance(it, dict) for it in vectors
            ):
                analysis, step = _request.read(asked, vectors, COLUMNS, is_private)
            case _:
                return bool(_analysis.read_study(parsed))
    except SettingError:
        return False
    with np.errstate(all="ignore"):
        (step.by_row if is_private else step.compute)(Rows(TABLE, analysis))
    return True


ODD_VALUES = [None, True, 0, -1, 1, 2**53, 10**400, 1e308, -0.5, 5e-324, "", "\ud800"]
ODD_VALUES += [[], {}, *COLUMNS, *METHODS, *PRIVATE_STEPS.values()]
ODD_VALUES += sorted({step for it in METHODS.values() for step in it.steps})


def mutate_json(data, most_bytes, seed):
    """Changes one value. Changed bytes would seldom get past the parser of JSON."""
    chance, places = random.Random(seed), []

    def visit(node):
        keys = node if isinstance(node, dict) else range(len(node))
        for key in keys:
            places.append((node, key))
            if isinstance(node[key], dict | list):
                visit(node[key])

    visit(root := [json.loads(data) if data.startswith((b"[", b"{")) else []])
    (node, key), (other, other_key) = chance.choice(places), chance.choice(places)
    value = copy.deepcopy(chance.choice([other[other_key], chance.choice(ODD_VALUES)]))
    if chance.random() < 0.2 and node is not root:
        del node[key]
    elif chance.random() < 0.2 and isinstance(node, list):
        node.append(value)
    else:
        node[key] = value
    changed = json.dumps(root[0]).encode()
    return changed if len(changed) <= most_bytes else data


def mutate_byte(data, _most_bytes, seed):
    chance = random.Random(seed)
    at = chance.randrange(len(data))
    return data[:at] + chance.randbytes(1) + data[at + 1 :]


TARGETS = {
    "table": (table_seeds, table, mutate_byte),
    "request": (request_seeds, request, mutate_json),
}


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_accepts_its_seeds_and_refuses_some_damaged_copies(name):
    seeds, target, mutate = TARGETS[name]
    for seed in seeds():
        assert target(seed)
        assert sum(not target(mutate(seed, 2**15, it)) for it in range(40))


if __name__ == "__main__":
    logging.disable()
    seeds, target, mutate = TARGETS[os.environ["FUZZ_TARGET"]]
    for number, seed in enumerate(seeds()):
        Path(sys.argv[1], f"seed-{number}").write_bytes(seed)
    own = {"custom_mutator": mutate} if mutate is mutate_json else {}
    atheris.Setup(sys.argv, target, **own)
    atheris.Fuzz()
