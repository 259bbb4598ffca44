"""Descriptive statistics, against pandas on the pooled rows."""

import numpy as np
import pandas as pd
import pytest
from keyfold import SettingError, stats
from lifelines.datasets import load_lung
from pandas.testing import assert_frame_equal


def number(low, high):
    return {"type": "number", "min": low, "max": high}


def category(*values):
    return {"type": "category", "values": list(values)}


def split(table):
    """Three sites of unequal size."""
    first, second = len(table) // 12, len(table) // 3
    return [table[:first], table[first:second], table[second:]]


def agree(found, expected, rtol=1e-7):
    np.testing.assert_allclose(found, np.asarray(expected, float), rtol, atol=1e-12)


LUNG = load_lung().assign(
    sex=lambda it: it.sex.map({1: "m", 2: "f"}),
    ecog=lambda it: it["ph.ecog"].map({0: "well", 1: "mild", 2: "bed", 3: "ill"}),
    stamp=lambda it: 1.7e9 + it.age / 7,
    tiny=lambda it: it["wt.loss"] * 1e-7,
    fixed=0.1,
    zero=0.0,
    empty=np.nan,
)
COLUMNS = {
    "age": number(0, 120),
    "meal.cal": number(0, 1e7),
    "wt.loss": number(-1e6, 1e9),
    "stamp": number(0, 1e12),
    "tiny": number(-1e3, 1e3),
    "fixed": number(-50, 1e6),
    "zero": number(0, 10),
    "empty": number(0, 1),
    "sex": category("f", "m", "x"),
    "ecog": category("well", "mild", "bed", "ill"),
}
NUMBERS = list(COLUMNS)[:-2]
FIGURES = ["count", "mean", "std", "25%", "50%", "75%"]


@pytest.fixture(scope="module")
def study():
    with stats.simulate(split(LUNG), COLUMNS) as study:
        yield study


def test_describe_agrees_however_wide_the_declared_range(study):
    found, expected = study.describe(), LUNG[NUMBERS].describe().loc[FIGURES]
    assert_frame_equal(found, expected, rtol=1e-7, atol=1e-15)
    assert found.loc["std", ["fixed", "zero"]].tolist() == [0, 0]
    assert found.loc["mean", ["fixed", "zero"]].tolist() == [0.1, 0]


def test_describe_by_group_with_an_empty_group_and_one_of_a_single_row(study):
    names = ["age", "wt.loss"]
    found = study.describe(names, by="ecog", where=[("ecog", "!=", "bed")])
    for group in COLUMNS["ecog"]["values"]:
        rows = LUNG[(LUNG.ecog == group) & (LUNG.ecog != "bed")]
        agree(found.loc[group], rows[names].describe().loc[FIGURES])


def test_quantiles_are_exact_also_when_they_take_several_questions_a_pass(study):
    names, probabilities = ["stamp", "tiny", "meal.cal"], np.linspace(0, 1, 101)
    found = study.quantiles(names, probabilities, by="sex")
    for sex in "fm":
        expected = LUNG[LUNG.sex == sex][names].quantile(probabilities)
        np.testing.assert_allclose(found.loc[sex], expected, rtol=1e-12, atol=1e-19)


@pytest.mark.parametrize(
    ("where", "passes"),
    [
        (None, LUNG.age > 0),
        ([("age", ">=", 60), ("age", "<", np.int64(70))], LUNG.age.between(60, 69)),
        ([("age", ">", 60), ("age", "<=", 70)], LUNG.age.between(61, 70)),
        ([("ecog", "in", {"bed", "ill"})], LUNG["ph.ecog"] >= 2),
        ([("ecog", "not in", ["bed", "ill"])], LUNG["ph.ecog"] < 2),
        ([("wt.loss", "!=", 0)], LUNG["wt.loss"].abs() > 0),
        ([("meal.cal", "==", None)], LUNG["meal.cal"].isna()),
        ([("ecog", "!=", None)], LUNG.ecog.notna()),
        ([("age", ">", 119)], LUNG.age < 0),
    ],
)
def test_counts_of_the_rows_that_pass_a_filter(study, where, passes):
    expected = {it: (LUNG.sex[passes] == it).sum() for it in "fmx"}
    assert study.counts("sex", where=where).to_dict() == expected


def test_missing_values(study):
    found = study.missing()
    assert found["missing"].to_dict() == LUNG[list(COLUMNS)].isna().sum().to_dict()
    by_sex = study.missing("meal.cal", by="sex")["present"]
    assert by_sex.tolist() == [*LUNG.groupby("sex")["meal.cal"].count(), 0]


def test_histograms_have_the_bins_of_numpy(study):
    expected, edges = np.histogram(LUNG.age, 12, (0, 120))
    found = study.histogram("age", 12)
    assert found.tolist() == expected.tolist()
    assert found.index.left.tolist() == edges[:-1].tolist()
    women = study.histogram("age", [50, 60, 70], by="sex").loc["f"]
    assert women.tolist() == [*np.histogram(LUNG.age[LUNG.sex == "f"], [50, 60, 70])[0]]


def test_crosstab(study):
    expected = pd.crosstab(LUNG.sex, LUNG.ecog)
    found = study.crosstab("sex", "ecog")
    assert found.loc[expected.index, expected.columns].equals(expected)
    assert not found.loc["x"].any()


def test_correlations_use_the_rows_that_have_both_values(study):
    # pandas itself loses digits to the large offset of `stamp`.
    shifted = LUNG[NUMBERS].assign(stamp=LUNG.stamp - 1.7e9)
    agree(study.correlations(), shifted.corr())
    by_sex = study.correlations(NUMBERS[:3], by="sex")
    agree(by_sex.loc[["f", "m"]], LUNG.groupby("sex")[NUMBERS[:3]].corr())
    assert by_sex.loc["x"].isna().all(axis=None)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda it: it.describe("Age"), "cannot be 'Age': choose from age"),
        (lambda it: it.describe("sex"), "needs a number"),
        (lambda it: it.describe(["age", "age"]), "twice"),
        (lambda it: it.describe(by="age"), "by must be a category"),
        (lambda it: it.counts("age"), "use histogram"),
        (lambda it: it.counts("sex", where="age > 5"), "list of conditions"),
        (lambda it: it.counts("sex", where=[("age", "=", 5)]), "operator"),
        (lambda it: it.counts("sex", where=[("age", "<", np.nan)]), "finite"),
        (lambda it: it.counts("sex", where=[("sex", "<", "m")]), "no order"),
        (lambda it: it.counts("sex", where=[("sex", "==", "w")]), "from 'f', 'm'"),
        (lambda it: it.histogram("age", 0), "from 1 to 1000"),
        (lambda it: it.histogram("age", [3, 2]), "must increase"),
        (lambda it: it.quantiles("age", 50), "from 0 to 1"),
        (lambda it: it.kaplan_meier("age", "sex", [1]), "has 3 values"),
        (lambda it: it.glm("age", ["sex"], "probit"), "choose from gaussian"),
    ],
)
def test_a_bad_argument_is_explained(study, ask, message):
    with pytest.raises(SettingError, match=message):
        ask(study)


def test_a_simulation_raises_what_a_site_found_in_its_file():
    LUNG.to_csv("good.csv", index=False)
    LUNG.assign(age=LUNG.age * 2).to_csv("bad.csv", index=False)
    columns = {"age": COLUMNS["age"]}
    with stats.simulate(["good.csv", LUNG], columns) as study:
        assert study.missing().loc["age", "present"] == 2 * len(LUNG)
    with (
        pytest.raises(stats.TableError, match="age") as caught,
        stats.simulate([LUNG, "bad.csv"], columns),
    ):
        pass
    assert caught.value.__notes__ == ["in site-1 of the simulation"]
