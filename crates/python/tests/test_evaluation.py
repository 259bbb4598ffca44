"""Pooled figures, against scikit-learn and NumPy on the pooled rows."""

from functools import partial

import keyfold
import numpy as np
import pytest
import torch
from conftest import background
from scipy.special import expit, softmax
from sklearn import metrics
from sklearn.calibration import calibration_curve

CLASSIFIER = [
    "accuracy",
    "confusion_matrix",
    "precision",
    "recall",
    "f1",
    "auc",
    "calibration",
    "mse",
]
SHARES = [slice(0, 17), slice(17, 400), slice(400, None)]
ROWS = 3000
GOOD = {"labels": [0, 1], "scores": [0.2, 0.9]}


def site(evaluate, **options):
    """Adds 1 in each round, so that `w` is the model's version."""
    rounds = keyfold.join(weight=1, evaluate=evaluate, **options)
    for round in rounds:
        round.model["w"] += 1
    return rounds


def simulate(results, **evaluation):
    sites = [partial(site, lambda _, it=it: it) for it in results]
    history = keyfold.simulate(
        {"w": np.zeros(1)}, sites, rounds=1, evaluation=evaluation
    )
    [figures] = history.evaluations
    return figures


def pooled(labels, scores, asked):
    results = [{"labels": labels[it], "scores": scores[it]} for it in SHARES]
    return simulate(results, metrics=asked)


def start(admin, evaluators, **terms):
    """Starts a campaign, and a site for each function. Returns the sites' futures."""
    admin.create_campaign("scans", {"w": np.zeros(1)}, start=True, sites=3, **terms)
    invitation = admin.invite("scans", 3)
    return [
        background(partial(site, it, invitation=invitation, name=f"site-{index}"))
        for index, it in enumerate(evaluators)
    ]


def two_classes():
    rng = np.random.default_rng(0)
    labels = (rng.random(ROWS) < 0.3).astype(int)
    # The two small sites have one class each.
    labels[SHARES[0]], labels[SHARES[1]] = 1, 0
    return labels, rng.normal(labels - 0.7)


def many_classes(classes):
    rng = np.random.default_rng(classes)
    labels = rng.integers(classes, size=ROWS)
    labels[SHARES[0]] = 1
    return labels, rng.normal(1.5 * np.eye(classes)[labels])


def test_two_classes_have_the_figures_of_the_pooled_rows():
    labels, logits = two_classes()
    scores, predicted = expit(logits), logits > 0
    figures = pooled(labels, scores, CLASSIFIER)

    frequency, mean = calibration_curve(labels, scores, n_bins=10)
    rows = np.histogram(scores, 10, (0, 1))[0]
    assert [(it.rows, it.score, it.frequency) for it in figures.calibration] == [
        pytest.approx(it) for it in zip(rows, mean, frequency, strict=True)
    ]
    assert figures.metrics == {
        "accuracy": pytest.approx(metrics.accuracy_score(labels, predicted)),
        "precision": pytest.approx(metrics.precision_score(labels, predicted)),
        "recall": pytest.approx(metrics.recall_score(labels, predicted)),
        "f1": pytest.approx(metrics.f1_score(labels, predicted)),
        "auc": pytest.approx(metrics.roc_auc_score(labels, scores), abs=1e-3),
        "calibration": pytest.approx(rows @ abs(mean - frequency) / ROWS),
        "mse": pytest.approx(metrics.brier_score_loss(labels, scores)),
    }
    confusion = metrics.confusion_matrix(labels, predicted)
    assert figures.confusion_matrix == confusion.tolist()
    assert (figures.model_version, figures.rows, figures.sites) == (1, ROWS, 3)
    x, y = np.transpose(figures.roc[1:])
    curve = metrics.roc_curve(labels, scores)
    assert y == pytest.approx(np.interp(x, *curve[:2]), abs=0.01)


@pytest.mark.parametrize("classes", [3, 30])
def test_many_classes_have_the_figures_of_the_pooled_rows(classes):
    labels, logits = many_classes(classes)
    scores, predicted = softmax(logits, axis=1), logits.argmax(1)
    figures = pooled(labels, scores, CLASSIFIER)

    precision, recall, f1, _ = metrics.precision_recall_fscore_support(
        labels, predicted, average="macro"
    )
    auc = metrics.roc_auc_score(labels, scores, multi_class="ovr")
    excess = scores.max(1) - (labels == predicted)
    gaps = np.histogram(scores.max(1), 10, (0, 1), weights=excess)[0]
    assert figures.metrics == {
        "accuracy": pytest.approx(metrics.accuracy_score(labels, predicted)),
        "precision": pytest.approx(precision),
        "recall": pytest.approx(recall),
        "f1": pytest.approx(f1),
        "auc": pytest.approx(auc, abs=1e-3),
        "calibration": pytest.approx(abs(gaps).sum() / ROWS),
        "mse": pytest.approx(metrics.brier_score_loss(labels, scores)),
    }
    confusion = metrics.confusion_matrix(labels, predicted)
    assert figures.confusion_matrix == confusion.tolist()


AWKWARD = {
    "ties": lambda logits: expit(logits).round(1),
    "all equal": lambda logits: np.full_like(logits, 0.3),
    "only 0 and 1": lambda logits: (logits > 0).astype(float),
    "near 0": lambda logits: expit(logits - 60),
    "near 1": lambda logits: expit(logits + 33),
    "near both": lambda logits: expit(40 * logits),
    "saturated float32": lambda logits: expit(logits + 15).astype("f4"),
    "a narrow band": lambda logits: 0.7 + 1e-9 * logits,
    "two columns": lambda logits: np.stack([expit(-logits), expit(logits)], axis=1),
}


@pytest.mark.parametrize("kind", AWKWARD)
def test_the_auc_of_awkward_scores_is_within_a_thousandth(kind):
    labels, logits = two_classes()
    scores = AWKWARD[kind](logits)
    expected = metrics.roc_auc_score(labels, scores.reshape(ROWS, -1)[:, -1])
    auc = pooled(labels, scores, ["auc"]).metrics["auc"]
    assert auc == pytest.approx(expected, abs=1e-3)


def test_the_auc_of_many_overconfident_classes_is_within_a_thousandth():
    labels, logits = many_classes(5)
    scores = softmax(50 * logits, axis=1)
    expected = metrics.roc_auc_score(labels, scores, multi_class="ovr")
    auc = pooled(labels, scores, ["auc"]).metrics["auc"]
    assert auc == pytest.approx(expected, abs=1e-3)


def test_a_regression_has_its_error_and_its_own_sums():
    truth, guess = np.random.default_rng(0).normal(size=(2, ROWS))
    own = lambda it: {"absolute": abs(truth - guess)[it].sum(), "debt": -3}
    results = [
        {"labels": truth[it], "scores": guess[it], "sums": own(it)} for it in SHARES
    ]
    figures = simulate(results, metrics=["mse"], sums=["absolute", "debt"])
    assert figures.metrics == {
        "mse": pytest.approx(metrics.mean_squared_error(truth, guess)),
        "absolute": pytest.approx(abs(truth - guess).sum()),
        "debt": pytest.approx(-9),
    }


def test_a_simulation_outlasts_the_void_rounds_that_huge_errors_take():
    truth, guess = 1e7 * np.random.default_rng(0).normal(size=(2, ROWS))
    mse = pooled(truth, guess, ["mse"]).metrics["mse"]
    assert mse == pytest.approx(metrics.mean_squared_error(truth, guess))


def test_sums_need_no_rows():
    results = [{"sums": {"dice": it}} for it in (0.5, np.float32(2), torch.tensor([4]))]
    figures = simulate(results, metrics=[], sums=["dice"])
    assert figures.metrics == {"dice": pytest.approx(6.5)}


@pytest.mark.parametrize("scores", [[], np.empty((0, 2)), torch.empty(0, 1)])
def test_a_site_may_have_no_test_rows(scores):
    figures = simulate([GOOD, GOOD, {"labels": [], "scores": scores}])
    assert (figures.rows, figures.metrics) == (4, {"accuracy": 1})


def test_every_nth_version_and_the_last_are_measured_and_sites_see_their_own(admin):
    def evaluate(labels, model):
        scores = np.full(len(labels), 0.9)
        return {"labels": labels, "scores": scores, "sums": {"w": model["w"]}}

    tests = [[1], [1, 0], [1, 0, 0, 0]]
    evaluation = {"every": 2, "metrics": ["accuracy", "auc"], "sums": ["w"]}
    evaluators = [partial(evaluate, it) for it in tests]
    sites = [
        it.result() for it in start(admin, evaluators, rounds=5, evaluation=evaluation)
    ]

    evaluations = admin.evaluations("scans")
    assert [it.model_version for it in evaluations] == [2, 4, 5]
    for it in evaluations:
        w = admin.model("scans", it.model_version)["w"][0]
        assert it.metrics == pytest.approx({"accuracy": 3 / 7, "auc": 0.5, "w": 3 * w})
    for rounds, labels in zip(sites, tests, strict=True):
        own = [(it.model_version, it.metrics["accuracy"]) for it in rounds.evaluations]
        assert own == [(version, np.mean(labels)) for version in (2, 4, 5)]
    assert "auc" not in sites[0].evaluations[0].metrics


@pytest.mark.parametrize(
    ("every", "stop", "measured", "best"),
    [
        (1, {"target": 0.1}, [1, 2, 3, 4], 4),
        (1, {"patience": 2}, [1, 2, 3, 4, 5, 6], 4),
        (3, {"patience": 1}, [3, 6], 3),
    ],
)
def test_an_early_stop_names_the_version_that_was_measured(
    admin, every, stop, measured, best
):
    evaluate = lambda model: {"labels": [4], "scores": model["w"]}
    terms = {
        "evaluation": {"every": every, "metrics": ["mse"]},
        "early_stop": {"metric": "mse", "goal": "minimise", **stop},
    }
    sites = [it.result() for it in start(admin, [evaluate] * 3, rounds=20, **terms)]

    campaign = admin.wait("scans")
    assert [it.model_version for it in admin.evaluations("scans")] == measured
    assert campaign.model_version == measured[-1]
    assert campaign.progress.best.measured_version == best
    [w] = admin.model("scans", "best")["w"]
    assert w == pytest.approx(best, abs=0.01)
    assert campaign.progress.best.value == pytest.approx((w - 4) ** 2, abs=1e-6)
    assert sites[0].result()["w"] == pytest.approx([measured[-1]], abs=0.01)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_module_is_measured_with_tensors_and_goes_back_to_training(dtype):
    torch.manual_seed(0)
    nn = torch.nn
    network = lambda: nn.Sequential(nn.Linear(4, 3), nn.Dropout(), nn.Softmax(1)).to(
        dtype
    )
    inputs = torch.randn(500, 4).to(dtype)
    labels = inputs[:, :3].argmax(1)

    def client(share):
        def evaluate(given):
            assert given is module
            return {"labels": labels[share], "scores": given.eval()(inputs[share])}

        module = network()
        for _ in keyfold.join(module, weight=1, evaluate=evaluate):
            assert all(it.training for it in module.modules())
            module[0].weight.data += torch.eye(3, 4)

    model, clients = network(), [partial(client, it) for it in SHARES]
    history = keyfold.simulate(model, clients, rounds=2, evaluation={})
    right = model.eval()(inputs).argmax(1) == labels
    accuracy = history.evaluations[-1].metrics["accuracy"]
    assert accuracy == pytest.approx(right.double().mean().item())


def test_a_site_that_cannot_answer_voids_the_round_and_tells_only_its_own_log(
    admin, caplog
):
    faults = [
        (OSError("the disk is gone"), "the disk is gone"),
        (None, "must return a dict"),
        ({"labels": [0]}, "must return a dict"),
        ({**GOOD, "loss": 1}, "must return a dict"),
        ({**GOOD, "labels": [0]}, "shape (1,) and the scores (2,)"),
        ({**GOOD, "labels": np.eye(2)}, "shape (2, 2)"),
        ({**GOOD, "labels": ["benign", "malignant"]}, "'labels' as numbers"),
        ({**GOOD, "scores": [torch.ones(1, requires_grad=True)] * 2}, "one array"),
        ({**GOOD, "sums": {"dice": [1, 2]}}, "one number for each name"),
        ({**GOOD, "labels": [0, 2]}, "classes from 0 to 1"),
        ({**GOOD, "scores": [-2.0, 3.0]}, "give probabilities"),
        ({**GOOD, "scores": [0.5, np.nan]}, "give probabilities"),
        ({**GOOD, "scores": np.eye(2, 3)}, "for 3 classes"),
    ]
    results = iter([it for it, _ in faults] + [GOOD])

    def faulty(_):
        if isinstance(result := next(results), Exception):
            raise result
        return result

    evaluators, last = [faulty, lambda _: GOOD, lambda _: GOOD], len(faults) + 1
    for it in start(admin, evaluators, rounds=last, evaluation={"classes": 2}):
        it.result()

    rounds = admin.rounds("scans")
    # The fourth and the eighth invalid sum each lead to a probe, which the site passes.
    assert [it.void for it in rounds if it.kind == "probe"] == [None, None]
    assert [it.participation.sealed for it in rounds] == [3] * (2 * last + 2)
    voids = {(it.void.reason, it.void.detail) for it in rounds if it.void}
    [(reason, detail)] = voids
    assert reason == "invalid_sum" and "site-0" not in detail
    assert admin.activity("scans").absent == []
    assert [it.model_version for it in admin.evaluations("scans")] == [last]
    warnings = [it for it in caplog.messages if "this site has no answer" in it]
    for warning, (_, cause) in zip(warnings, faults, strict=True):
        assert cause in warning
    assert "benign" not in caplog.text


def test_a_campaign_says_that_it_lacks_its_last_evaluation(admin, caplog):
    evaluators = [lambda _: None, lambda _: GOOD, lambda _: GOOD]
    sites = [it.result() for it in start(admin, evaluators, rounds=1, evaluation={})]
    caplog.clear()
    assert admin.wait("scans").progress.lacks_last_evaluation
    assert "evaluat" in caplog.text
    assert sites[0].result()["w"] == pytest.approx([1], abs=0.01)


def test_a_simulation_raises_what_would_void_its_evaluation(caplog):
    with pytest.raises(keyfold.SettingError, match="must return a dict"):
        simulate([GOOD, GOOD, None])
    with pytest.raises(keyfold.KeyfoldError, match="was not evaluated"):
        simulate([GOOD, GOOD, {**GOOD, "scores": [-2, 3]}])
    assert "give probabilities" in caplog.text
    with pytest.raises(keyfold.KeyfoldError, match="was not evaluated"):
        simulate([GOOD, GOOD, {**GOOD, "scores": np.eye(2, 3)}])
    assert "same number of classes" in caplog.text


def test_a_site_without_evaluate_is_told_before_it_trains(admin):
    admin.create_campaign("scans", {"w": np.zeros(1)}, start=True, evaluation={})
    invitation = admin.invite("scans")
    with pytest.raises(keyfold.SettingError, match="no `evaluate` function"):
        site(None, invitation=invitation)
    [absent] = admin.activity("scans").absent
    assert absent.reason == "refused" and "evaluate" in absent.detail
    with pytest.raises(keyfold.SettingError, match="must be a function"):
        site(GOOD, invitation=invitation)
