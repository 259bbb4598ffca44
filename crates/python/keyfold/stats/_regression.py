"""Generalised linear models and Cox's model: their terms, and their tables of coefficients."""

import math
from typing import Any

import numpy as np
import pandas as pd

from keyfold.errors import SettingError
from keyfold.stats import _moments
from keyfold.stats._analysis import MAX_TERMS
from keyfold.stats._checks import Floats, Integers
from keyfold.stats._columns import Category
from keyfold.stats._distributions import Z_95, chi_squared_tail
from keyfold.stats._inquiry import Inquiry
from keyfold.stats._newton import FitError, Newton, Problem
from keyfold.stats._survival import check_event


def fit(inquiry: Inquiry) -> pd.DataFrame:
    """Fits the analysis's model to the rows that have all of its columns."""
    analysis = inquiry.analysis
    design = inquiry.ask("design")
    rows, events = int(design["rows"]), int(design["events"])
    levels = design.get("levels", np.zeros(0, np.int64))
    _check_rows(inquiry, rows, 0)
    _check_outcome(inquiry, rows, events, int(design["invalid"]))
    terms = _choose_terms(inquiry, levels)
    _check_rows(inquiry, rows, len(terms) + (analysis.method == "glm"))

    spreads = _spreads(inquiry, rows)
    centres, units = np.zeros((2, len(terms)))
    for place, index in enumerate(terms.values()):
        column, code = analysis.terms[index]
        share = levels[index] / rows
        indicator = share, math.sqrt(share * (1 - share))
        centres[place], units[place] = (
            spreads[column.name] if code is None else indicator
        )
    if constant := [name for name, it in zip(terms, units, strict=True) if not it]:
        raise _constant(constant)

    if analysis.method == "cox":
        inquiry.notes.append("Stratified by site, with Efron's handling of ties.")
        model = _model(terms, np.r_[0, centres], np.r_[1, units])
        bound = rows + events * math.log(rows)
        problem = Problem(model, [*terms], 0 * units, rows, bound, events / rows)
        found = Newton(inquiry, problem).solve()
        result = _table(
            [*terms], found.coefficients / units, found.root / units[:, None]
        )
    else:
        outcome = spreads.get(analysis.outcome.name, (events / rows, 1))
        result = _glm(inquiry, rows, outcome, terms, centres, units)
    inquiry.notes.append(f"Fitted to {rows} complete rows. Intervals are at 95%.")
    return result


def _glm(
    inquiry: Inquiry,
    rows: int,
    outcome: tuple[float, float],
    terms: dict[str, int],
    centres: Floats,
    units: Floats,
) -> pd.DataFrame:
    family, (mean, deviation) = inquiry.analysis.family, outcome
    if not (mean if family == "poisson" else deviation):
        raise FitError(
            f"the outcome {inquiry.analysis.outcome.name!r} is the same in every row: widen"
            " the filter, or choose another",
            "too_few_rows",
        )
    names = ["intercept", *terms]
    # The fit starts from the model with only an intercept.
    start = np.zeros(len(names))
    centre, unit, bound, information = 0.0, 1.0, float(rows), 1.0
    if family == "gaussian":
        centre, unit = mean, deviation
    elif family == "poisson":
        unit, bound = mean, rows * (1 + (deviation / mean) ** 2)
    else:
        start[0], information = math.log(mean / (1 - mean)), mean * (1 - mean)
    model = _model(terms, np.r_[centre, centres], np.r_[unit, units])
    problem = Problem(model, names, start, rows, bound, information)
    found = Newton(inquiry, problem).solve()

    # Back from standardised predictors, and then from the standardised outcome.
    back = np.diag(np.r_[1, 1 / units])
    back[0, 1:] = -centres / units
    coefficients, root = back @ found.coefficients, back @ found.root
    if family == "gaussian":
        coefficients *= unit
        coefficients[0] += centre
        root *= unit * math.sqrt(2 * found.loss / (rows - len(names)))
    elif family == "poisson":
        coefficients[0] += math.log(unit)
        root /= math.sqrt(unit)
    return _table(names, coefficients, root)


def _check_rows(inquiry: Inquiry, rows: int, coefficients: int) -> None:
    # With about as many coefficients as rows, the coefficients are the rows.
    if rows < (needed := coefficients + max(inquiry.min_cell, 1)):
        raise FitError(
            f"the fit needs at least {needed} rows that pass the filter and have no missing"
            " value: widen the filter, or leave out a predictor",
            "too_few_rows",
        )


def _check_outcome(inquiry: Inquiry, rows: int, events: int, invalid: int) -> None:
    family, name = inquiry.analysis.family, inquiry.analysis.outcome.name
    if family == "poisson" and invalid:
        raise SettingError(
            f"a Poisson outcome cannot be negative, and {name!r} is in some rows: leave them"
            " out with `where`, or choose another family"
        )
    if family in ("gaussian", "poisson"):
        return
    check_event(inquiry, invalid)
    needed = max(inquiry.min_cell, 1)
    if events < needed or (family and rows - events < needed):
        without = ", and as many without" if family else ""
        raise FitError(
            f"the fit needs {needed} or more rows with the event {name!r}{without}: widen"
            " the filter",
            "too_few_rows",
        )


def _choose_terms(inquiry: Inquiry, levels: Integers) -> dict[str, int]:
    """The name and index of each number, and of each level with rows but a category's first."""
    terms: list[tuple[str, int]] = []
    references: dict[str, str] = {}
    varying = set()
    for index, (column, code) in enumerate(inquiry.analysis.terms):
        if code is None or not isinstance(column, Category):
            terms.append((column.name, index))
        elif levels[index]:
            name = f"{column.name}={column.values[code]}"
            if inquiry.is_small(levels[index]):
                raise _rare(inquiry, name, repr(name))
            if column.name in references:
                terms.append((name, index))
                varying.add(column.name)
            references.setdefault(column.name, name)
    if constant := [it for it in references if it not in varying]:
        raise _constant(constant)
    if len(terms) > MAX_TERMS:
        raise SettingError(
            f"the model has {len(terms)} terms, and the limit is {MAX_TERMS}: leave out a"
            " predictor with many categories"
        )
    names = [name for name, _ in terms] + ["intercept"] * bool(inquiry.analysis.family)
    if len(set(names)) < len(names):
        raise SettingError(
            f"two terms would be called {max(names, key=names.count)!r}: declare that column"
            " under another name"
        )
    if references:
        inquiry.notes.append(f"Reference levels: {', '.join(references.values())}.")
    return dict(terms)


def _rare(inquiry: Inquiry, name: str, what: str) -> FitError:
    return FitError(
        f"fewer than {inquiry.min_cell} rows have {what}, and the fit would describe them:"
        " leave out that column, or those rows",
        "too_few_rows",
        [name],
    )


def _constant(names: list[str]) -> FitError:
    return FitError(
        f"a constant predictor is collinear with the baseline, and these rows have one value"
        f" of {', '.join(map(repr, names))}: leave it out",
        "collinear",
        names,
    )


def _spreads(inquiry: Inquiry, rows: int) -> dict[str, tuple[float, float]]:
    """The mean and deviation of each number column that the fit standardises."""
    analysis = inquiry.analysis
    used = {column.name for column, _ in analysis.terms}
    if analysis.family in ("gaussian", "poisson"):
        used.add(analysis.outcome.name)
    names = [it.name for it in analysis.numbers]
    pooled = _moments.moments(inquiry, np.array([rows * (it in used) for it in names]))
    if pooled.is_rare_flag.any():
        name = names[pooled.is_rare_flag.argmax()]
        raise _rare(inquiry, name, f"the rarer value of {name!r}")
    figures = zip(names, pooled.means, pooled.deviations, strict=True)
    return {name: (mean, spread) for name, mean, spread in figures if name in used}


def _model(terms: dict[str, int], centres: Floats, units: Floats) -> dict[str, Any]:
    return {
        "terms": list(terms.values()),
        "centres": centres.tolist(),
        "units": units.tolist(),
    }


def _table(names: list[str], coefficients: Floats, root: Floats) -> pd.DataFrame:
    errors = np.linalg.norm(root, axis=1)
    with np.errstate(all="ignore"):
        z = coefficients / errors
    columns = {
        "coef": coefficients,
        "std_err": errors,
        "z": z,
        "p_value": [chi_squared_tail(it * it, 1) for it in z],
        "lower": coefficients - Z_95 * errors,
        "upper": coefficients + Z_95 * errors,
    }
    return pd.DataFrame(columns, pd.Index(names, name="predictor"))
