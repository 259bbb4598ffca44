"""An analysis: one call of a method of `Study`, as its sites see it.

An analysis takes one or more questions. Each request holds the whole analysis and one step of it.
The analyst and the sites check it with the same code.
"""

import math
import re
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from keyfold.errors import SettingError
from keyfold.stats import _checks, _columns, _filters
from keyfold.stats._columns import MAX_COLUMNS, Category, Column, Columns, Number
from keyfold.stats._methods import METHODS, PRIVATE_STEPS
from keyfold.stats._reading.spelling import quote

#: Of the study's object and of its requests.
VERSION = 1
FAMILIES = ("gaussian", "binomial", "poisson")
QUARTILES = (0.25, 0.5, 0.75)
#: Groups times columns. A step's parameters for this many fit in a request.
MAX_SAMPLES = 2000
MAX_POINTS = {"probabilities": 101, "edges": 1001, "grid": 5000}
MAX_TERMS = 100

MAX_MOMENT_PASSES = 4
MAX_EVALUATIONS = 100
#: A search cuts its interval into this many parts, and finds any float64 in this many passes.
SEARCH_PARTS, SEARCH_PASSES = 64, 11
#: The intervals in one question. With these, it stays within the limit for 1,024 sites.
MAX_INTERVALS = 256


@dataclass(frozen=True)
class Analysis:
    """A checked analysis. A site's operator approves one of these."""

    id: str
    method: str
    variables: tuple[Column, ...]
    by: Category | None
    where: tuple[_filters.Condition, ...]
    #: The method's probabilities, edges or grid, if it has any.
    points: tuple[float, ...]
    family: str | None
    #: Whether the study has differential privacy. That is a term of the campaign, and never travels.
    is_private: bool

    @property
    def steps(self) -> tuple[str, ...]:
        """The steps that the analysis may ask for."""
        if self.is_private:
            return (PRIVATE_STEPS[self.method],)
        return METHODS[self.method].steps

    @property
    def columns(self) -> Columns:
        """Every column that the analysis touches."""
        used = [*self.variables, self.by, *(it.column for it in self.where)]
        return {it.name: it for it in used if it}

    @property
    def numbers(self) -> list[Number]:
        return [it for it in self.variables if isinstance(it, Number)]

    @property
    def groups(self) -> int:
        return len(self.by.values) if self.by else 1

    @property
    def outcome(self) -> Column:
        """A GLM's outcome, or the event of a survival analysis."""
        return self.variables[0 if self.method == "glm" else 1]

    @property
    def terms(self) -> list[tuple[Column, int | None]]:
        """A fit's possible terms: each number, and each category with each of its codes."""
        terms: list[tuple[Column, int | None]] = []
        for it in self.variables[1 if self.method == "glm" else 2 :]:
            codes = range(len(it.values)) if isinstance(it, Category) else [None]
            terms += [(it, code) for code in codes]
        return terms

    @property
    def max_questions(self) -> int:
        """How many different questions the analysis can need."""
        ranks = 2 * len(self.points or QUARTILES) * self.groups * len(self.variables)
        repeated = {
            "moments": MAX_MOMENT_PASSES,
            "ranks": SEARCH_PASSES * math.ceil(ranks / MAX_INTERVALS),
            "likelihood": MAX_EVALUATIONS,
        }
        return sum(repeated.get(it, 1) for it in self.steps)

    def to_json(self) -> dict[str, Any]:
        option = METHODS[self.method].option
        return {
            "id": self.id,
            "method": self.method,
            "variables": [it.name for it in self.variables],
            "by": self.by.name if self.by else None,
            "where": [it.to_json() for it in self.where],
            "options": {option: self.family or list(self.points)} if option else {},
        }


def parse(data: object, columns: Columns, is_private: bool) -> Analysis:
    """Reverses `Analysis.to_json`, or raises `SettingError`."""
    keys = "id", "method", "variables", "by", "where", "options"
    id, name, names, by, where, options = _checks.fields("an analysis", data, *keys)
    if not isinstance(id, str) or not re.fullmatch("[0-9a-f]{16}", id):
        raise SettingError("an analysis's id must be 16 hexadecimal digits")
    method = METHODS[_checks.choice("the method", name, METHODS)]
    if is_private and name not in PRIVATE_STEPS:
        raise SettingError(
            f"a private study has no {name}: choose from {', '.join(PRIVATE_STEPS)}"
        )
    variables = _variables(name, names, columns)

    points: tuple[float, ...] = ()
    family = None
    _checks.fields("the options", options, *filter(None, [method.option]))
    if method.option == "family":
        family = _checks.choice("family", options["family"], FAMILIES)
        _require(variables[0], "binary" if family == "binomial" else "number", family)
    elif method.option:
        points = _points(method.option, options[method.option])

    if by is not None and method.is_fit:
        raise SettingError("a fit takes no groups: choose its rows with `where`")
    group = None if by is None else _group(by, columns, variables)
    analysis = Analysis(
        id,
        name,
        variables,
        group,
        _filters.parse(where, columns),
        points,
        family,
        is_private,
    )
    if analysis.groups * len(variables) > MAX_SAMPLES:
        raise SettingError(
            f"{analysis.groups} groups times {len(variables)} columns is more than"
            f" {MAX_SAMPLES}: ask for fewer columns at a time"
        )
    return analysis


def check_version(what: str, data: object) -> None:
    """Comes before any other check, since another version may have other keys."""
    version = data.get("version") if isinstance(data, dict) else None
    if type(version) is not int or version != VERSION:
        raise SettingError(
            f"{what} has the version {quote(version)}, and this release of keyfold.stats"
            f" knows only {VERSION}: use the same release as the study's analyst"
        )


def read_study(study: object) -> tuple[Columns, int]:
    """The declared columns and the threshold in a study's object."""
    check_version("the study", study)
    keys = "version", "columns", "min_cell"
    _, columns, min_cell = _checks.fields("the study", study, *keys)
    [threshold] = _checks.wholes("min_cell", [min_cell], 1, range(2**32))
    return _columns.from_json(columns), int(threshold)


def _variables(name: str, names: object, columns: Columns) -> tuple[Column, ...]:
    method = METHODS[name]
    most = MAX_COLUMNS if method.further else len(method.leading)
    given = _checks.items(f"the columns of {name}", names, len(method.leading), most)
    variables = tuple(columns[_checks.choice("a column", it, columns)] for it in given)
    for index, column in enumerate(variables):
        if column in variables[:index]:
            raise SettingError(f"column {column.name!r} is given twice: leave one out")
        leads = index < len(method.leading)
        _require(column, method.leading[index] if leads else method.further, name)
    return variables


def _group(by: object, columns: Columns, variables: tuple[Column, ...]) -> Category:
    column = columns[_checks.choice("by", by, columns)]
    if not isinstance(column, Category) or column in variables:
        raise SettingError(
            f"by must be a category that is not otherwise analysed, and {by!r} is not"
        )
    return column


def _require(column: Column, kind: str | None, user: str) -> None:
    if isinstance(column, Number):
        if kind == "category":
            raise SettingError(
                f"{user} needs a category, and {column.name!r} is a number: use histogram"
            )
    elif kind == "number":
        raise SettingError(
            f"{user} needs a number, and {column.name!r} is a category: choose another column"
        )
    elif kind == "binary" and len(column.values) != 2:
        raise SettingError(
            f"{user} needs an event, and {column.name!r} has {len(column.values)} values:"
            " choose a category of two values, or a number that is 0 or 1"
        )


def _points(name: str, data: object) -> tuple[float, ...]:
    given = _checks.items(name, data, 2 if name == "edges" else 1, MAX_POINTS[name])
    points = tuple(_checks.number(f"each value in {name}", it) for it in given)
    if any(left >= right for left, right in pairwise(points)):
        raise SettingError(f"{name} must increase: sort the values, and drop repeats")
    if name == "probabilities" and not 0 <= points[0] <= points[-1] <= 1:
        raise SettingError("probabilities must be from 0 to 1, as 0.5 for the median")
    return points
