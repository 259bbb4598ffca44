"""The dashboard's evaluations and studies. Each drawing is read back against its own axes."""

import base64
import csv
import json
import re
import threading

import keyfold
import numpy as np
import pandas as pd
import pytest
import test_dashboard
from conftest import background, eventually
from keyfold import stats
from playwright.sync_api import expect
from test_dashboard import FORMULA, MARKUP, check, click, download, sees, sign_in

browser, page = test_dashboard.browser, test_dashboard.page

COLUMNS = {
    "age": {"type": "number", "min": 0, "max": 120},
    "months": {"type": "number", "min": 0, "max": 60},
    "died": {"type": "number", "min": 0, "max": 1},
    "arm": {"type": "category", "values": ["control", MARKUP]},
    "stage": {"type": "category", "values": ["I", "II", FORMULA, "rare"]},
}


def tenant_in(invitation):
    encoded = invitation.removeprefix("kfj1_") + "=="
    return json.loads(base64.urlsafe_b64decode(encoded))["tenant"]


def visit(page, server, name, role="admin"):
    sign_in(page, server, role)
    page.get_by_role("link", name=name).click()


def card(page, title):
    heading = page.get_by_role("heading", name=title, exact=True)
    found = page.locator("section").filter(has=heading)
    expect(found).to_be_visible()
    return found


def exported(page, name):
    path = download(page, name).path()
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def table(place):
    return place.locator("tbody tr").evaluate_all(
        "all => all.map(row => [...row.cells].map(it => it.textContent))"
    )


def numbers(rows):
    """Shown cells as an array, with NaN for a dash."""
    return np.array(
        [[it.replace(",", "").replace("–", "nan") for it in row] for row in rows], float
    )


def attributes(shapes, *names):
    rows = shapes.evaluate_all(
        "(all, names) => all.map(it => names.map(name => it.getAttribute(name)))", names
    )
    return np.array([[it.rstrip("%") for it in row] for row in rows], float)


def along(plot, axis, places):
    """The values at these places, going by the marks of an axis."""
    marks = plot.locator(f"text.{axis}")
    at = attributes(marks, "x" if axis == "across" else "y")[:, 0]
    return np.polyval(
        np.polyfit(at, numbers([marks.all_text_contents()])[0], 1), places
    )


def drawn(plot, shape=".curve", index=0):
    points = plot.locator(shape).nth(index).get_attribute("points")
    x, y = np.array([it.split(",") for it in points.split()], float).T
    return np.column_stack([along(plot, "across", x), along(plot, "up", y)])


def close(expected, within=1e-3):
    return pytest.approx(np.array(expected, float), abs=within, nan_ok=True)


def trainer(invitation, seed, before_evaluating=lambda: None):
    """A site whose model separates its two classes better with each round."""
    rng = np.random.default_rng(seed)
    labels, noise = rng.integers(0, 2, 9001), rng.normal(size=9001)

    def evaluate(model):
        before_evaluating()
        logits = noise + model["w"][0] * (2 * labels - 1)
        scores = 1 / (1 + np.exp(-logits))
        return {"labels": labels, "scores": scores, "sums": {FORMULA: 7}}

    for round in keyfold.join(
        {"w": np.zeros(1)},
        invitation=invitation,
        name=f"site-{seed}",
        weight=1,
        evaluate=evaluate,
    ):
        round.model["w"] += 0.3
        round.report(accuracy_seen=0.25)


def evaluating(admin, rounds, **evaluation):
    admin.create_campaign(
        "scans",
        {"w": np.zeros(1)},
        start=True,
        rounds=rounds,
        metrics=["accuracy_seen"],
        evaluation={"sums": [FORMULA], "classes": 2, **evaluation},
    )
    return admin.invite("scans", 3)


def test_evaluations_are_drawn_as_the_api_gives_them(page, server):
    admin, turns = server.admin, threading.Semaphore(0)
    metrics = ["accuracy", "auc", "calibration", "confusion_matrix", "f1"]
    invitation = evaluating(admin, 3, metrics=metrics)
    visit(page, server, "scans")
    sees(page, "No evaluations yet")
    sites = [background(trainer, invitation, 0, turns.acquire)]
    sites += [background(trainer, invitation, seed) for seed in (1, 2)]

    sees(page, "It evaluates version")
    expect(page.locator(".steps li")).to_have_text(
        ["Roll call", "Seal", "Response", "Sum"]
    )
    turns.release()
    first = eventually(lambda: admin.evaluations("scans"))[0]
    choice = page.get_by_label("Evaluated version")
    choice.select_option(str(first.model_version))
    turns.release(10)
    assert [it.result() for it in sites] == [None] * 3
    latest = card(page, "Rounds").locator("tbody tr").first
    expect(latest).to_contain_text("Evaluate version 3Published")
    evaluations = admin.evaluations("scans")

    for name in ("accuracy", "auc", "calibration", "f1", FORMULA):
        plot = card(page, "Evaluations").get_by_role("img", name=f"{name} goes")
        assert drawn(plot) == close(
            [(it.model_version, it.metrics[name]) for it in evaluations]
        )

    # The sum is constant but for its noise.
    dots = page.get_by_role("img", name=f"{FORMULA} goes").locator(".dot")
    assert np.ptp(attributes(dots, "cy")) < 1

    # The choice has outlasted the later evaluations, and Home goes back to the latest.
    for it in (first, evaluations[-1]):
        shown = card(page, f"Evaluation of version {it.model_version}")
        expect(shown).to_contain_text("Test rows27,003Sites3")
        assert drawn(shown.get_by_role("img", name="ROC curve")) == close(it.roc)
        assert drawn(shown.get_by_role("img", name="Calibration curve")) == close(
            [(bin.score, bin.frequency) for bin in it.calibration]
        )
        assert numbers(table(shown))[:, 1:].tolist() == it.confusion_matrix
        choice.press("Home")

    training = card(page, "Training metrics")
    expect(training.locator("figcaption span")).to_have_text(["accuracy_seen"])
    last, before = table(card(page, "Rounds"))[:2]
    assert last[1:5] == ["Evaluate version 3", "Published", "3 of 3", "–"]
    assert (last[6], before[1], before[6]) == ("–", "Train", "3")
    header, *rows = exported(page, "Export CSV")
    assert header[-3:] == ["notes", "accuracy_seen", "kind"]
    assert [(it[-1], bool(it[-2])) for it in rows] == [
        ("train", True),
        ("sum", False),
    ] * 3
    header, *rows = exported(page, "Export CSV of the evaluations")
    assert f"'{FORMULA}" in header
    assert [float(it[header.index("auc")]) for it in rows] == [
        it.metrics["auc"] for it in evaluations
    ]
    check(page, "evaluation")


def test_a_campaign_waits_for_its_last_evaluation_or_does_without(page, server):
    admin = server.admin
    invitation = evaluating(admin, 1, every=5, timeout_ms=6000)
    visit(page, server, "scans")

    def leave():
        raise SystemExit

    leaver = background(trainer, invitation, 0, leave)
    sites = [background(trainer, invitation, seed) for seed in (1, 2)]
    sees(page, "Waiting for its last evaluation")
    sees(page, "Version 1 has yet to be measured")
    sees(page, "Completed, without its last evaluation")
    sees(page, "No evaluations yet")
    expect(card(page, "Rounds")).to_contain_text("Evaluate version 1Void")
    for it in (leaver, *sites):
        it.exception()


def patients(seed, rows):
    rng = np.random.default_rng(seed)
    age, is_treated = rng.uniform(30, 90, rows), rng.random(rows) < 0.5
    months = rng.exponential(np.where(is_treated, 50, 25) * 60 / age)
    stage = ["rare", *rng.choice(["I", "II", FORMULA], rows - 1, p=[0.5, 0.3, 0.2])]
    return pd.DataFrame(
        {
            "age": age,
            "months": months.clip(max=60),
            "died": (months < 60).astype(int),
            "arm": np.where(is_treated, MARKUP, "control"),
            "stage": stage,
        }
    )


def test_a_studys_results_are_drawn_as_the_analyst_has_them(page, server):
    study = stats.create(server.admin, "trial", COLUMNS, sites=3)
    visit(page, server, "trial")
    sees(page, "Waiting for a question")
    sees(page, "No results yet")
    declared = table(card(page, "Declared columns"))
    assert declared[0] == ["age", "number", "0 to 120"]
    assert declared[3] == ["arm", "category", f"control, {MARKUP}"]

    def site(invitation, seed, rows):
        stats.join(
            patients(seed, rows), invitation=invitation, name=f"site-{seed}", log=None
        )

    click(page, "Invite sites")
    click(page, "Create invitation")
    invitation = page.get_by_role("textbox", name="Invitation").input_value()
    click(page, "Done")
    # Without the tenant, a site would keep one list for each study.
    assert tenant_in(invitation) == tenant_in(study.invite(3))
    sites = [background(site, invitation, *it) for it in enumerate((60, 150, 300))]
    counts = study.counts("stage")
    crosstab = study.crosstab("stage", "arm")
    fit = study.cox("months", "died", ["age", "arm"])
    survival = study.kaplan_meier("months", "died", range(3, 61, 3), by="arm").dropna(
        subset="survival"
    )

    shown = card(page, "kaplan_meier: months, died by arm")
    expect(shown.locator(".legend li")).to_have_text(["control", MARKUP])
    expect(shown).to_contain_text("Times are rounded up to the grid")
    plot = shown.get_by_role("img")
    for index, arm in enumerate(["control", MARKUP]):
        curve = survival.loc[arm]
        line, band = drawn(plot, ".curve", index), drawn(plot, ".band", index)
        upper, lower = np.split(band, 2)
        parts = {"survival": line, "upper": upper, "lower": lower[::-1]}
        for name, points in parts.items():
            # Each value holds until the next time.
            assert points[:, 0] == close([0, *curve.index.repeat(2)], 0.02)
            assert points[:, 1] == close(np.repeat([1, *curve[name]], 2)[:-1])

    plot = card(page, "cox: months, died, age, arm").get_by_role("img")
    dots = attributes(plot.locator(".dot"), "cx")
    ends = attributes(plot.locator(".interval"), "x1", "x2")
    assert along(plot, "across", np.hstack([dots, ends])) == close(
        fit[["coef", "lower", "upper"]], 1e-9
    )

    shown = card(page, "crosstab: stage, arm")
    assert numbers(it[1:] for it in table(shown)) == close(crosstab)
    shares = shown.locator("td").evaluate_all(
        "all => all.map(it => it.style.getPropertyValue('--share').slice(0, -1) || 'nan')"
    )
    cells = crosstab.to_numpy().ravel()
    assert numbers([shares])[0] == close(100 * cells / np.nanmax(cells))

    shown = card(page, "counts: stage")
    widths = attributes(shown.locator("rect"), "width")[:, 0]
    assert widths == close(100 * counts.dropna() / counts.max())
    expect(shown.locator(".lanes > .lane").last).to_have_text("rareleft out–")
    assert exported(page, "Export CSV of counts: stage") == [
        ["stage", "count"],
        ["I", f"{counts['I']:.0f}"],
        ["II", f"{counts['II']:.0f}"],
        [f"'{FORMULA}", f"{counts[FORMULA]:.0f}"],
        ["rare", ""],
    ]

    expect(card(page, "Rounds")).to_contain_text("Published3 of 3")
    assert not re.search("model|train|upload", page.inner_text("main"), re.IGNORECASE)
    assert page.locator("main script, main img").count() == 0
    check(page, "study")

    click(page, "Stop")
    click(page, "Stop")
    sees(page, "Its sites have gone home, and its results stay")
    for it in sites:
        it.result()
    expect(page.get_by_role("dialog")).to_have_count(0)
    click(page, "Resume")
    sees(page, "Waiting for a question")


def test_any_result_is_shown_sensibly_and_its_text_stays_text(page, server):
    admin = server.admin
    admin.create_campaign("odd", None, start=True, study={"columns": MARKUP})

    def publish(title, plot, rows, columns=("a", "b", "c", "d", "e"), **rest):
        result = {"title": title, "plot": plot, "columns": columns, "rows": rows}
        admin.publish_result("odd", result | rest)

    for plot in ("bars", "steps", "intervals", "heatmap"):
        publish(f"empty {plot}", plot, [])
        publish(f"null {plot}", plot, [[None] * 5])
        publish(f"narrow {plot}", plot, [["x"]], ["a"])
        publish(f"zero {plot}", plot, [["x", 0, 0, 0, 0]])
        rows = [[MARKUP, -2, 1234567, None, "text"], ["y" * 200, 5e-324, -1e308, 1, 3]]
        publish(f"mixed {plot}", plot, rows)
    rows = [[FORMULA, -1.5], [f"a;{FORMULA}", None], [" @x", 12345]]
    publish(MARKUP, "pie", rows, [MARKUP, FORMULA], notes=[MARKUP])
    visit(page, server, "odd", "viewer")

    expect(card(page, "Declaration")).to_contain_text(MARKUP)
    shown = card(page, MARKUP)
    assert [it[1] for it in table(shown)] == ["-1.5", "–", "12,345"]
    expect(shown.locator(".notes li")).to_contain_text([MARKUP, "A dash is"])
    assert exported(page, f"Export CSV of {MARKUP}") == [
        [MARKUP, f"'{FORMULA}"],
        [f"'{FORMULA}", "-1.5"],
        [f"a;'{FORMULA}", ""],
        ["' @x", "12345"],
    ]
    expect(page.locator(".result")).to_have_count(20)
    click(page, "Show older results")
    expect(card(page, "empty bars")).to_contain_text("No rows")
    for title in (MARKUP, "null bars", "null steps", "narrow intervals"):
        assert card(page, title).locator("svg").count() == 0
    assert page.locator("main script, main img").count() == 0
    check(page, "odd")

    # A result takes the place of its namesake, at the front, and the focus stays.
    button = page.get_by_role("button", name="Export CSV of zero bars")
    button.focus()
    publish("null bars", "bars", [["x", 1, 2, 3, 4]])
    expect(page.locator(".stack h2").first).to_have_text("null bars")
    expect(page.locator(".result")).to_have_count(21)
    expect(button).to_be_focused()
