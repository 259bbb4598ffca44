"""What a result leaves out, and how it reaches the dashboard and a spreadsheet."""

import csv
import subprocess
import sys

import keyfold
import lifelines
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from keyfold import stats
from test_stats_summaries import LUNG, agree, category, number, split

# One patient is "ill", one lacks a grade, and three have a flag.
ROWS = LUNG.assign(flag=(LUNG.index < 3).astype(int))
COLUMNS = {
    **dict.fromkeys(["time", "age", "ph.karno", "meal.cal"], number(0, 5000)),
    **dict.fromkeys(["status", "flag"], number(0, 1)),
    "sex": category("f", "m"),
    "ecog": category("well", "mild", "bed", "ill"),
}


@pytest.fixture(scope="module")
def study():
    with stats.simulate(split(ROWS), COLUMNS, min_cell=5) as study:
        yield study


@pytest.fixture
def published(study, monkeypatch):
    """The results that the server has accepted."""
    results, publish = [], study._admin.publish_result

    def record(campaign, result):
        publish(campaign, result)
        results.append(result)

    monkeypatch.setattr(study._admin, "publish_result", record)
    return results


def test_small_cells_are_left_out_of_results_and_of_the_dashboard(study, published):
    agree(study.counts("ecog"), [63, 113, 50, np.nan])
    assert published[0]["rows"][-2:] == [["bed", 50], ["ill", None]]
    assert "fewer than 5 rows" in published[0]["notes"][0]
    agree(study.crosstab("sex", "ecog")["ill"], [0, np.nan])
    cells, _ = np.histogram(ROWS.age, range(35, 90, 5))
    expected = np.where((cells > 0) & (cells < 5), np.nan, cells)
    agree(study.histogram("age", range(35, 90, 5)), expected)


def test_nothing_describes_a_small_group(study):
    described = study.describe("age", by="ecog")
    assert described.loc["ill"].isna().all(axis=None)
    assert described.loc["bed"].notna().all(axis=None)
    for result in [
        study.correlations(["age", "time"], by="ecog"),
        study.missing("age", by="ecog"),
        study.kaplan_meier("time", "status", [100, 200, 2000], by="ecog"),
    ]:
        assert result.loc["ill"].isna().all(axis=None)
        assert result.loc["mild"].notna().any(axis=None)
    assert study.logrank("time", "status", [200, 400], "ecog").degrees_of_freedom == 2


def test_other_figures_do_not_give_a_small_cell_back(study):
    missing = study.missing(["age", "ph.karno", "meal.cal"])
    agree(missing, [[228, 0], [np.nan, np.nan], [181, 47]])
    described = study.describe(["age", "ph.karno", "flag"])
    agree(described.loc["count"], [228, np.nan, 228])
    agree(described.loc["mean"], [*ROWS[["age", "ph.karno"]].mean(), np.nan])
    assert np.isnan(described.loc["std", "flag"])


def test_quantiles_near_the_ends_are_left_out(study):
    found = study.quantiles("age", [0, 0.01, 0.02, 0.5, 1])["age"]
    agree(found, [np.nan, np.nan, *ROWS.age.quantile([0.02, 0.5]), np.nan])


def test_a_curve_shows_only_steps_of_enough_events(study, published):
    grid = np.arange(10, 1100, 10)
    found = study.kaplan_meier("time", "status", grid).dropna(subset="survival")
    rounded = np.ceil(ROWS.time / 10) * 10
    fitted = lifelines.KaplanMeierFitter().fit(rounded, ROWS.status)
    assert 20 < len(found) < len(grid)
    agree(found.survival, fitted.survival_function_at_times(found.index))
    so_far = [ROWS.status[rounded <= it].sum() for it in found.index]
    assert found.events.cumsum().tolist() == so_far
    censored = np.diff((found.at_risk + found.events.cumsum() - found.events).dropna())
    assert not np.isin([*found.events, *found.at_risk, *-censored], range(1, 5)).any()
    [result] = published
    assert result["plot"] == "steps" and len(result["rows"]) == len(found)
    assert result["rows"][0][:5] == ["all", found.index[0], *found.iloc[0, :3]]


@pytest.mark.parametrize(
    ("predictor", "term"), [("ecog", "ecog=ill"), ("flag", "flag")]
)
def test_no_coefficient_stands_for_a_few_rows(study, predictor, term):
    with pytest.raises(stats.FitError, match="fewer than 5 rows") as caught:
        study.glm("age", [predictor], "gaussian")
    assert caught.value.terms == [term]


def test_a_fit_is_published_with_its_intervals(study, published):
    found = study.cox("time", "status", "ecog", where=[("ecog", "!=", "ill")])
    [result] = published
    assert result["title"] == "cox: time, status, ecog where 'ecog' != 'ill'"
    assert result["plot"] == "intervals"
    first = found.loc["ecog=mild", ["coef", "lower", "upper"]]
    assert result["rows"][0][:4] == ["ecog=mild", *first]


def test_a_large_result_is_cut_only_on_the_dashboard(study, published):
    where = [("age", "in", range(120))]
    found = study.kaplan_meier("time", "status", range(-4000, 0), where=where)
    [result] = published
    assert len(found) == 4000 and len(result["rows"]) == 20_000 // 7
    assert "cut from 4000 rows" in result["notes"][-1] and len(result["title"]) == 200


def test_text_stays_text_in_a_spreadsheet():
    index = pd.MultiIndex.from_tuples(
        [("=1+1", " @a"), ("-", "b;+c")], names=["+g", None]
    )
    stats.to_csv(pd.DataFrame({"=x": [-1.5, np.nan], "é": [2, 3]}, index), "result.csv")
    with open("result.csv", encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file)) == [
            ["'+g", "", "'=x", "é"],
            ["'=1+1", "' @a", "-1.5", "2"],
            ["'-", "b;'+c", "", "3"],
        ]
    with pytest.raises(keyfold.FileError, match="cannot be written"):
        stats.to_csv(pd.Series([1]), "no/such/folder.csv")


def test_without_pandas_the_error_names_the_extra():
    script = "import sys; sys.modules['pandas'] = None; import keyfold.__main__ as it; it.main()"
    command = [sys.executable, "-c", script, "stats", "join", "table.csv"]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    assert ended.returncode == 1 and "Traceback" not in ended.stderr
    assert "pip install 'keyfold[stats]'" in ended.stderr


def test_the_example_in_the_reference_runs(capsys):
    page = (ROOT / "docs/reference/statistics.md").read_text()
    exec(page.split("```python\n")[1].split("```")[0], {})  # noqa: S102
    printed = capsys.readouterr().out
    assert "75%" in printed and "intercept" in printed
