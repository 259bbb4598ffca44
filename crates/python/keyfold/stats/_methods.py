"""The kinds of question that a site can allow, and the steps that each may ask for."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    """What a method may ask for."""

    #: For a site's operator.
    purpose: str
    steps: tuple[str, ...]
    #: The kind of each leading column, and of any number of further ones.
    leading: tuple[str, ...]
    further: str | None = None
    option: str | None = None

    @property
    def is_fit(self) -> bool:
        return "likelihood" in self.steps


METHODS = {
    "describe": Method(
        "counts, means, deviations and quartiles",
        ("present", "moments", "ranks"),
        ("number",),
        "number",
    ),
    "counts": Method("the count of each category", ("cells",), ("category",)),
    "missing": Method("counts of missing values", ("present",), ("any",), "any"),
    "quantiles": Method(
        "quantiles", ("present", "ranks"), ("number",), "number", "probabilities"
    ),
    "histogram": Method("a histogram", ("cells",), ("number",), option="edges"),
    "crosstab": Method("a cross-tabulation", ("cells",), ("category", "category")),
    "correlations": Method(
        "correlations",
        ("present", "moments", "products"),
        ("number", "number"),
        "number",
    ),
    "kaplan_meier": Method(
        "a Kaplan-Meier curve", ("events",), ("number", "binary"), option="grid"
    ),
    "logrank": Method(
        "a log-rank test", ("events",), ("number", "binary"), option="grid"
    ),
    "glm": Method(
        "a regression of the first column on the others",
        ("design", "moments", "likelihood"),
        ("any",),
        "any",
        "family",
    ),
    "cox": Method(
        "a Cox regression of a time and an event on the other columns",
        ("design", "moments", "likelihood"),
        ("number", "binary", "any"),
        "any",
    ),
}

#: The methods that a private study has, each with its one step.
PRIVATE_STEPS = {
    "describe": "private_sums",
    "counts": "private_cells",
    "missing": "private_present",
    "histogram": "private_cells",
    "crosstab": "private_cells",
    "kaplan_meier": "private_events",
}
