"""Regression and survival, against statsmodels and lifelines on the pooled rows."""

import lifelines
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from keyfold import SettingError, stats
from lifelines.datasets import load_gbsg2
from lifelines.statistics import multivariate_logrank_test
from sklearn.datasets import load_breast_cancer
from test_stats_summaries import agree, category, number, split

# A trial in breast cancer. Months give many ties.
TRIAL = load_gbsg2().assign(
    months=lambda it: np.ceil(it.time / 30),
    relapse=lambda it: it.cens.map({0: "no", 1: "yes"}),
    tsize=lambda it: it.tsize.mask(it.index % 17 == 0),
    total=lambda it: it.progrec + 2 * it.estrec,
    site=lambda it: np.repeat([0, 1, 2], [len(part) for part in split(it)]),
    # None of these rows has an event.
    spared=lambda it: ((it.cens == 0) & (it.index % 9 == 0)).astype(int),
    earliest=lambda it: (it.time < 120).astype(int),
)
NUMBERS = "time months age tsize pnodes progrec estrec total site cens spared earliest"
COLUMNS = {
    **dict.fromkeys(NUMBERS.split(), number(-1e5, 1e7)),
    "relapse": category("no", "yes"),
    "horTh": category("no", "yes"),
    "tgrade": category("0", "I", "II", "III"),
}
PREDICTORS = ["age", "tsize", "progrec", "horTh", "tgrade"]
GRID = np.arange(90, 2000, 90)


@pytest.fixture(scope="module")
def study():
    with stats.simulate(split(TRIAL), COLUMNS) as study:
        yield study


def indicators(rows):
    return pd.get_dummies(rows[PREDICTORS], prefix_sep="=", drop_first=True, dtype=int)


def pooled_glm(outcome, design, family):
    family = getattr(sm.families, family.capitalize())()
    return sm.GLM(outcome, sm.add_constant(design), family).fit(tol=1e-13)


@pytest.mark.parametrize(
    ("family", "outcome"),
    [("gaussian", "estrec"), ("binomial", "cens"), ("poisson", "pnodes")],
)
def test_glm(study, family, outcome):
    rows = TRIAL.dropna().query("age > 30")
    expected = pooled_glm(rows[outcome], indicators(rows), family)
    found = study.glm(outcome, PREDICTORS, family, where=[("age", ">", 30)])
    assert list(found.index) == ["intercept", *indicators(rows)]
    agree(found[["coef", "std_err"]].T, [expected.params, expected.bse])
    agree(found[["lower", "upper"]], expected.conf_int())
    agree(found.p_value, expected.pvalues, rtol=1e-6)
    assert "Reference levels: horTh=no, tgrade=I." in found.attrs["notes"]


def test_the_second_value_of_a_category_is_the_event(study):
    found = study.glm("relapse", [])
    agree(found.coef, [np.log(TRIAL.cens.sum() / (1 - TRIAL.cens).sum())])
    assert "The event is relapse = yes." in found.attrs["notes"]


def test_nearly_collinear_predictors_keep_their_digits():
    cancer = load_breast_cancer(as_frame=True).frame
    longley = sm.datasets.longley.load_pandas().data
    for rows, outcome, family in [
        (cancer[[*cancer.columns[:10], "target"]], "target", "binomial"),
        (longley, "TOTEMP", "gaussian"),
    ]:
        design = rows.drop(columns=outcome)
        columns = dict.fromkeys(rows, number(-1e9, 1e9))
        with stats.simulate(split(rows), columns) as study:
            found = study.glm(outcome, design.columns, family)
        expected = pooled_glm(rows[outcome], design, family)
        agree(found[["coef", "std_err"]].T, [expected.params, expected.bse])


def test_cox(study):
    rows = TRIAL.dropna()
    fitted = lifelines.CoxPHFitter().fit(
        indicators(rows).join(rows[["months", "cens", "site"]]),
        "months",
        "cens",
        strata="site",
        fit_options={"precision": 1e-12, "r_precision": 1e-16},
    )
    found = study.cox("months", "relapse", PREDICTORS)
    assert list(found.index) == list(fitted.params_.index)
    agree(found.coef, fitted.params_, rtol=1e-6)
    agree(found.std_err, fitted.standard_errors_, rtol=1e-6)


def test_a_fit_recovers_from_a_step_that_overshoots():
    rows = TRIAL.assign(
        rare=(TRIAL.index < 3).astype(int), visits=lambda it: it.pnodes + 900 * it.rare
    )
    rows.loc[rows.rare == 1, ["months", "cens"]] = [[1, 1], [1, 1], [9, 1]]
    columns = dict.fromkeys(["visits", "rare", "age", "months", "cens"], number(0, 1e4))
    design = rows[["rare", "age"]]
    with stats.simulate(split(rows), columns) as study:
        poisson = study.glm("visits", design.columns, "poisson")
        cox = study.cox("months", "cens", design.columns)
    agree(poisson.coef, pooled_glm(rows.visits, design, "poisson").params)
    # From zero, statsmodels' own steps overshoot. Its score shows that this is the maximum.
    model = sm.PHReg(rows.months, design, rows.cens, strata=rows.site, ties="efron")
    assert abs(model.score(cox.coef.to_numpy())).max() < 1e-7


@pytest.mark.parametrize(
    ("fit", "reason", "terms"),
    [
        (
            lambda it: it.glm("cens", ["age", "progrec", "estrec", "total"]),
            "collinear",
            ["progrec", "estrec", "total"],
        ),
        (lambda it: it.cox("months", "cens", ["age", "site"]), "collinear", ["site"]),
        (
            lambda it: it.glm("cens", ["age", "site"], where=[("site", "==", 1)]),
            "collinear",
            ["site"],
        ),
        (
            lambda it: it.glm("cens", ["horTh"], where=[("horTh", "==", "no")]),
            "collinear",
            ["horTh"],
        ),
        (lambda it: it.glm("cens", ["age", "spared"]), "separation", ["spared"]),
        (lambda it: it.glm("earliest", ["time"]), "separation", ["time"]),
        (lambda it: it.glm("cens", ["spared"], "poisson"), "separation", ["spared"]),
        (
            lambda it: it.cox("time", "cens", ["age", "spared"]),
            "separation",
            ["spared"],
        ),
        (lambda it: it.glm("cens", "age", where=[("age", "<", 0)]), "too_few_rows", []),
    ],
)
def test_a_fit_without_an_estimate_says_why(study, fit, reason, terms):
    with pytest.raises(stats.FitError) as caught:
        fit(study)
    assert (caught.value.reason, caught.value.terms) == (reason, terms)
    assert all(repr(it) in str(caught.value) for it in terms)


def test_a_fit_that_runs_out_of_steps_says_so(study, monkeypatch):
    monkeypatch.setattr(stats._newton, "MAX_EVALUATIONS", 2)
    with pytest.raises(stats.FitError, match="did not converge in 2 steps") as caught:
        study.glm("cens", "pnodes")
    assert caught.value.reason == "no_convergence"


def test_an_event_with_a_third_value_is_refused(study):
    with pytest.raises(SettingError, match="'site' has values other than 0 and 1"):
        study.glm("site", "age")
    with pytest.raises(SettingError, match="'site' has values other than 0 and 1"):
        study.kaplan_meier("time", "site", GRID)


def test_kaplan_meier(study):
    grid = np.arange(0, 2900, 90)
    found = study.kaplan_meier("time", "cens", grid, by="tgrade")
    assert found.loc["0"].survival.isna().all()
    for grade, rows in TRIAL.groupby("tgrade"):
        rounded = np.ceil(rows.time / 90) * 90
        fitted = lifelines.KaplanMeierFitter().fit(rounded, rows.cens, timeline=grid)
        curve = found.loc[grade]
        agree(curve.survival, fitted.survival_function_.iloc[:, 0])
        agree(curve[["lower", "upper"]], fitted.confidence_interval_)
        assert curve.at_risk.tolist() == [(rounded >= it).sum() for it in grid]
        assert curve.events.sum() == rows.cens.sum()


@pytest.mark.parametrize("by", ["horTh", "tgrade"])
def test_logrank_censors_at_the_end_of_the_grid(study, by):
    rounded = np.ceil(TRIAL.time / 90) * 90
    expected = multivariate_logrank_test(
        rounded.clip(upper=GRID[-1]), TRIAL[by], TRIAL.cens * (rounded <= GRID[-1])
    )
    agree(
        study.logrank("time", "relapse", GRID, by),
        [expected.test_statistic, expected.degrees_of_freedom, expected.p_value],
    )
