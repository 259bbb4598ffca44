"""Private studies, against pandas and lifelines on the pooled rows.

The noise cannot be seeded. Each check on it fails by chance less than once in a million runs.
"""

import json
import subprocess
from functools import partial
from pathlib import Path

import keyfold
import lifelines
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import background, eventually
from keyfold import SettingError, stats
from keyfold.errors import QuestionError
from keyfold.stats import _columns
from keyfold.stats._private.survival import curve
from keyfold.stats._table import read_private
from test_stats_summaries import LUNG, category, number, split

COLUMNS = {
    "age": number(0, 120),
    "wt.loss": number(-50, 100),
    "time": number(0, 2000),
    "status": number(0, 1),
    "ph.ecog": number(0, 5),
    "sex": category("f", "m"),
    "ecog": category("well", "mild", "bed", "ill"),
}
SMALL = {name: COLUMNS[name] for name in ("age", "sex")}


def terms(epsilon=1e6, max_rounds=1, unit="record", **others):
    return {
        "unit": unit,
        "epsilon": epsilon,
        "delta": 1e-6,
        "max_rounds": max_rounds,
        **others,
    }


def near(found, expected, error=0.1):
    np.testing.assert_allclose(found, np.asarray(expected, float), rtol=0, atol=error)


def survival(rows, grid):
    rounded = np.append(grid, 1e9)[np.searchsorted(grid, rows.time)]
    fitted = lifelines.KaplanMeierFitter().fit(rounded, rows.status)
    return fitted.survival_function_at_times(grid).to_numpy()


@pytest.fixture(scope="module")
def study():
    """Its noise is about 0.004 in a count."""
    with stats.simulate(split(LUNG), COLUMNS, privacy=terms(max_rounds=20)) as study:
        yield study


def publications(study, monkeypatch):
    """The results that the server has accepted."""
    results, publish = [], study._admin.publish_result

    def record(campaign, result):
        publish(campaign, result)
        results.append(result)

    monkeypatch.setattr(study._admin, "publish_result", record)
    return results


def test_counts_with_little_noise_are_those_of_pandas(study, monkeypatch):
    published, left = publications(study, monkeypatch), study.questions_left
    old = LUNG[LUNG.age >= 60]
    counts = study.counts("ecog", by="sex", where=[("age", ">=", 60)])
    near(counts, [((old.sex == s) & (old.ecog == e)).sum() for s, e in counts.index])
    edges = [45, 50, 60, 70]
    near(study.histogram("age", edges), np.histogram(LUNG.age, edges)[0])
    table = study.crosstab("sex", "ecog")
    near(table, pd.crosstab(LUNG.sex, LUNG.ecog)[table.columns])
    lacking = LUNG[["wt.loss", "ecog"]].isna().groupby(LUNG.sex).sum()
    near(study.missing(["wt.loss", "ecog"], by="sex")["missing"], lacking.stack())
    assert study.questions_left == left - 4

    assert [it["plot"] for it in published] == ["intervals"] * 4
    value, margin = counts["f", "well"], counts.attrs["margin"]
    assert margin == pytest.approx(1.96 * counts.attrs["noise"], rel=1e-3)
    assert published[0]["rows"][0] == ["f, well", value, value - margin, value + margin]
    assert published[2]["rows"][5][:2] == ["m, mild", table.loc["m", "mild"]]
    assert "ε = 1e+06" in counts.attrs["notes"][0]


def test_means_with_little_noise_are_those_of_pandas(study, monkeypatch):
    published = publications(study, monkeypatch)
    names = ["age", "wt.loss"]
    found = study.describe(names, by="sex")
    for sex, rows in LUNG.groupby("sex"):
        expected = rows[names].describe().loc[["count", "mean"]]
        near(found.loc[sex].loc[["count", "mean"]], expected)
    label, mean, lower, *_ = published[0]["rows"][2]
    assert (label, mean) == ("m, age", found.age["m", "mean"])
    assert mean - lower == pytest.approx(1.96 * found.age["m", "mean_noise"], rel=1e-3)


def test_a_curve_with_little_noise_is_that_of_lifelines(study, monkeypatch):
    published = publications(study, monkeypatch)
    grid = np.arange(50, 801, 50)
    found = study.kaplan_meier("time", "status", grid, by="sex")
    for sex, rows in LUNG.groupby("sex"):
        for name in ("survival", "lower", "upper"):
            near(found.loc[sex, name], survival(rows, grid), 0.01)
        near(found.loc[sex, "at_risk"], [(rows.time > t - 50).sum() for t in grid], 0.2)
    assert published[0]["plot"] == "steps"
    assert published[0]["columns"][2:5] == ["survival", "lower", "upper"]
    notes = study.kaplan_meier("time", "ph.ecog", grid).attrs["notes"]
    assert f"About {(LUNG['ph.ecog'] > 1).sum()} rows are left out" in notes[-1]


def test_what_cannot_be_answered_costs_no_question(study):
    left = study.questions_left
    for ask in [
        study.quantiles,
        study.correlations,
        lambda: study.logrank("time", "status", [100], "sex"),
        lambda: study.glm("status", ["age"]),
        lambda: study.cox("time", "status", ["age"]),
    ]:
        with pytest.raises(SettingError, match="private study has no .*kaplan_meier"):
            ask()
    for ask in [
        lambda: study.counts("age"),
        lambda: study.describe(where=[("sex", "==", "x")]),
        lambda: study.kaplan_meier("time", "status", [2, 1]),
    ]:
        with pytest.raises(SettingError):
            ask()
    assert study.questions_left == left


def test_error_bars_have_the_size_of_the_noise():
    rng, groups = np.random.default_rng(0), 200
    size = 1000 * groups
    rows = pd.DataFrame(
        {
            "ward": rng.integers(groups // 2, size=size) * 2,
            "age": rng.uniform(80, 120, size),
            "time": rng.exponential(500, size).clip(0, 2000),
            "status": rng.random(size) < 0.7,
        }
    )
    columns = {name: COLUMNS[name] for name in ("age", "time", "status")}
    columns["ward"] = category(*range(groups))
    grid = np.arange(100, 501, 100)
    with stats.simulate(split(rows), columns, privacy=terms(1, 3)) as study:
        cells = study.histogram("age", 1000)
        described = study.describe("age", by="ward").age.unstack()
        curves = study.kaplan_meier("time", "status", grid, by="ward")

    errors = cells - np.histogram(rows.age, 1000, (0, 120))[0]
    assert cells.attrs["noise"] > 5 and cells.min() < 0
    assert 0.85 < errors.std() / cells.attrs["noise"] < 1.15
    assert (errors.abs() < cells.attrs["margin"]).mean() > 0.9

    # The wards with odd numbers are empty.
    full, empty = described[::2], described[1::2]
    scores = (full["mean"] - rows.groupby("ward").age.mean()) / full.mean_noise
    assert 0.6 < np.sqrt(np.mean(scores**2)) < 1.4
    assert empty["mean"].isna().sum() > 93
    assert curves.survival.xs(100, level="time")[1::2].isna().sum() > 93

    last = curves.xs(500, level="time")[::2]
    truth = np.array([survival(it, grid)[-1] for _, it in rows.groupby("ward")])
    scores = (last.survival - truth) / (last.upper - last.lower) * 2 * 1.96
    assert 0.6 < np.sqrt(np.mean(scores**2)) < 1.4


def test_noise_at_quiet_times_does_not_bias_a_curve():
    """100 of 1,000 rows have their event at the first of 50 times, and the rest outlast them."""
    exits, rng = np.zeros(101), np.random.default_rng(0)
    exits[[1, -1]] = 100, 900
    curves = [curve(exits + rng.normal(0, 3, 101), 3) for _ in range(400)]
    assert all((np.diff(it["survival"]) <= 0).all() for it in curves)
    # With each count cut at zero, it would be about 0.85.
    near(np.mean([it["survival"][-1] for it in curves]), 0.9, 0.01)
    covered = np.mean([(it["lower"] < 0.9) & (it["upper"] > 0.9) for it in curves], 0)
    assert 0.91 < covered.min() and covered.max() < 0.99


def test_a_patient_with_many_rows_counts_as_the_clip():
    visits = pd.DataFrame({"id": [7] * 500 + [8, 8, 9], "age": 120})
    visits["sex"] = ["f"] * 500 + ["m"] * 3
    visits.to_csv("visits.csv")
    # The study declares the ids too, which no site offers.
    columns = SMALL | {"ID": number(0, 10)}
    options = {"privacy": terms(max_rounds=5, clip=2), "patient": "id"}
    with stats.simulate([visits, "visits.csv"], columns, **options) as study:
        near(study.counts("sex"), [2 * 2, 2 * 3])
        near(study.describe("age").age["count"], 2 * 5)
        with pytest.raises(QuestionError, match="does not allow the column 'ID'"):
            study.histogram("ID")
        assert study.questions_left == 2


def test_the_unit_client_bounds_a_whole_site():
    tables = [pd.DataFrame({"age": 60, "sex": ["f"] * it}) for it in (0, 20, 900)]
    privacy = terms(max_rounds=2, unit="client", clip=30)
    with stats.simulate(tables, SMALL, privacy=privacy) as study:
        near(study.counts("sex"), [20 + 30, 0], 0.5)
        near(study.describe().age["mean"], 60, 0.6)


def test_bad_cells_and_tiny_tables_do_not_stop_a_site(admin, caplog):
    Path("odd.csv").write_text(
        "note,age,sex\n,30,f\n,999,secret\n,<5,m\n,1,2,3,4\nTotal,100,\n"
    )
    tables = ["odd.csv", LUNG[:0], pd.DataFrame({"age": [-np.inf], "sex": [[]]})]
    study = stats.create(admin, "odd", SMALL, sites=3, privacy=terms(max_rounds=2))
    join = partial(stats.join, invitation=study.invite(3), log=None)
    sites = [
        background(partial(join, it, name=f"site-{n}")) for n, it in enumerate(tables)
    ]
    study.timeout = 60
    near(study.counts("sex"), [1, 1])
    near(study.describe().age[["count", "mean"]], [2, 75], 1)
    for part in [
        "nearer end",
        "not declared values",
        "2 of the rows",
        "odd.csv, row 3",
    ]:
        assert part in caplog.text
    assert "secret" not in caplog.text

    # That was the last question, so the sites go home by themselves.
    for site in sites:
        site.result(30)
    assert admin.campaign("odd").state == "completed" and study.questions_left == 0
    assert "not on the dashboard" not in caplog.text
    with pytest.raises(QuestionError, match=r"has ended.*max_rounds = 2"):
        study.counts("sex")
    study.close()


READ = _columns.parse({"cost": number(0, 5000), "town": category("Zürich", "Riga")})


@pytest.mark.parametrize(
    "extra",
    [b"2,5;Riga", b"1,234,567;Riga", b"1;Z\xfcrich", b"cost;town", b"1", b"1;2;3"],
)
def test_no_row_changes_how_another_is_read(extra):
    header, rows = b"cost;town\n", "1,234;Zürich\n7,125;Riga\n3.5;x\n".encode()
    Path("a.csv").write_bytes(header + extra + b"\n" + rows)
    table = read_private("a.csv", READ, None)[0][-3:]
    near(table.cost, [np.nan, 7.125, 3.5], 0)
    assert table.town.cat.codes.tolist() == [0, 1, -1]


def test_a_record_never_passes_for_the_header():
    Path("a.csv").write_text("name,age\nSmith,40\n")
    for name in ("Smith", "Jones"):
        with pytest.raises(stats.TableError, match="has no column"):
            read_private("a.csv", _columns.parse({name: number(0, 1)}), None)


def test_no_declaration_chooses_the_separator_or_the_sheet():
    Path("a.csv").write_text('age,note\n40,"yes\nyes\nyes\nend"\n')
    book = openpyxl.Workbook()
    book.active.append(["age"])
    book.create_sheet("summary").append(["patients"])
    book.save("a.xlsx")
    for file, name in [("a.csv", "age,note"), ("a.xlsx", "patients")]:
        with pytest.raises(stats.TableError, match="has no column"):
            read_private(file, _columns.parse({name: category("yes", "no")}), None)
    Path("b.csv").write_text("cost, net;town\n1;Riga\n")
    columns = _columns.parse({"cost, net": number(0, 9)})
    near(read_private("b.csv", columns, None)[0]["cost, net"], [1], 0)


@pytest.mark.parametrize(
    ("declared", "patient"),
    [
        ({"age": number(0, 99)}, "id"),
        ({"age": category("70", "71")}, None),
        ({"id": number(0, 9)}, None),
    ],
)
def test_no_declaration_makes_a_record_of_a_total(declared, patient):
    Path("a.csv").write_text("id,sex,age\n1,F,30\n2,M,40\nTotal,,70\n")
    assert len(read_private("a.csv", _columns.parse(declared), patient)[0]) == 2


def test_ids_are_read_from_sheets_and_parquet():
    book = openpyxl.Workbook()
    for row in [
        ["id", "cost", "town"],
        [7, 1, "Riga"],
        ["7 ", 2],
        ["NA", 3],
        [None, 4],
    ]:
        book.active.append(row)
    book.active.merge_cells("C2:C3")
    book.save("a.xlsx")
    assert read_private("a.xlsx", READ, "id")[1].tolist() == [0, 0]
    cells = {"id": [2**60, 2**60 + 1, None], "cost": [1, None, 3], "town": ["Riga"] * 3}
    pq.write_table(pa.table(cells), "a.parquet")
    table, units = read_private("a.parquet", READ, "id")
    assert units.tolist() == [0, 1]
    near(table.cost, [1, np.nan], 0)


@pytest.mark.parametrize(
    ("privacy", "step"), [(terms(max_rounds=2), "cells"), (None, "private_cells")]
)
def test_a_site_answers_only_the_steps_of_its_kind_of_study(privacy, step):
    analysis = {"id": "0" * 16, "method": "counts", "variables": ["sex"]}
    request = {
        "version": 1,
        "columns": [{"name": "sex", **SMALL["sex"]}],
        "analysis": analysis | {"by": None, "where": [], "options": {}},
        "step": step,
        "parameters": {},
    }
    vectors = [{"name": "cells", "type": "real", "length": 2}]
    with (
        stats.simulate(split(LUNG), SMALL, privacy=privacy) as study,
        pytest.raises(QuestionError, match="a step of counts cannot be"),
    ):
        study._admin.ask("simulation", request, vectors)


def test_the_terms_of_a_private_study(admin):
    def cohort(name, **others):
        stats.create(admin, name, SMALL, privacy=terms(), **others)
        return admin.campaign(name).spec["min_cohort"]

    lines = [keyfold.keys.show(f"{it}.key", it) for it in "abcd"]
    Path("pins").write_text("".join(["# Sites\n", *lines, lines[0]]), "utf-16")
    assert cohort("listed", members="pins") == 4
    assert cohort("counted", sites=5) == 5
    assert cohort("chosen", sites=5, min_cohort=3) == 3
    with pytest.raises(SettingError, match="leave out `min_cell`"):
        cohort("cells", min_cell=5)
    plain = stats.create(admin, "plain", SMALL, sites=3)
    assert plain.questions_left is None
    with pytest.raises(SettingError, match="leave out `patient`"):
        stats.join(LUNG, invitation=plain.invite(), patient="inst")


def test_sites_with_budgets_go_on_while_one_is_away(admin):
    tables = {name: LUNG[at::4] for at, name in enumerate("abcd")}
    budget = "keyfold budget set --unit record --epsilon 1e6 --delta 1e-5 --ledger"
    for name in tables:
        subprocess.run([*budget.split(), f"{name}.ledger"], check=True)
    study = stats.create(
        admin, "open", SMALL, min_roster=3, privacy=terms(max_rounds=2)
    )
    study.timeout, invitation, shown = 60, study.invite(4), []
    join = partial(stats.join, invitation=invitation, log=None)
    join = partial(join, approve=lambda it: shown.append(it) is None)
    sites = [
        background(partial(join, tables[it], name=it, ledger=f"{it}.ledger"))
        for it in "abc"
    ]
    tables["d"].rename_axis("id").to_csv("d.csv")
    flags = (
        "d.csv --name d --patient id --ledger d.ledger --round-time 0.1 --invitation"
    )
    with subprocess.Popen(
        ["keyfold", "stats", "join", *flags.split(), invitation]
    ) as d:
        try:
            eventually(lambda: admin.activity("open").online == 4 or d.poll())
            near(study.counts("sex"), [90, 138])
        finally:
            d.terminate()
    eventually(lambda: admin.activity("open").online == 3)
    rest = LUNG.drop(tables["d"].index)
    near(study.counts("sex"), rest.sex.value_counts().sort_index())
    for site in sites:
        site.result(30)
    assert "with noise" in shown[0] and "at most 1" in shown[0]
    entries = map(json.loads, Path("keyfold-stats.jsonl").read_text().splitlines())
    [answer] = [it["answer"] for it in entries if it["event"] == "answered"]
    assert answer == {"cells": [(tables["d"].sex == it).sum() for it in "fm"]}
