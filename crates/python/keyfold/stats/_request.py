"""A request as it travels: an analysis, the declarations of its columns, and one step."""

from typing import Any, TypeAlias

from keyfold.errors import SettingError
from keyfold.stats import _analysis, _checks, _columns, _steps
from keyfold.stats._analysis import VERSION, Analysis
from keyfold.stats._columns import Columns
from keyfold.stats._private import steps as private_steps

AnyStep: TypeAlias = _steps.Step | private_steps.PrivateStep


def write(analysis: Analysis, step: str, parameters: dict[str, Any]) -> dict[str, Any]:
    """The request for one step."""
    return {
        "version": VERSION,
        "columns": _columns.to_json(analysis.columns),
        "analysis": analysis.to_json(),
        "step": step,
        "parameters": parameters,
    }


def read(
    request: object, vectors: list[dict[str, Any]], declared: Columns, is_private: bool
) -> tuple[Analysis, AnyStep]:
    """Checks a question against the columns that the site joined with, or raises `SettingError`."""
    _analysis.check_version("the request", request)
    keys = "version", "columns", "analysis", "step", "parameters"
    _, columns, data, name, parameters = _checks.fields("a request", request, *keys)
    analysis = _analysis.parse(data, declared, is_private)
    if _columns.from_json(columns) != analysis.columns:
        raise SettingError(
            "the request declares its columns otherwise than the study did when this site joined"
        )
    name = _checks.choice(f"a step of {analysis.method}", name, analysis.steps)
    parse = private_steps.parse if is_private else _steps.parse
    step = parse(analysis, name, parameters)
    implied = [it.to_json() for it in step.vectors]
    if list(map(_with_scale, vectors)) != list(map(_with_scale, implied)):
        raise SettingError("the vectors are not those that the request implies")
    return analysis, step


def _with_scale(vector: dict[str, Any]) -> dict[str, Any]:
    """A scale of 0 may be left out."""
    return {"scale": 0, **vector}
