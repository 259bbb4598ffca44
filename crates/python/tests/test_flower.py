"""One NumPyClient, under Flower's own server and under Keyfold."""

import time
from functools import partial

import keyfold
import numpy as np
import pytest
from flwr.client import NumPyClient
from flwr.common import ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import Server, SimpleClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import FedAvg

ROUNDS = 4
SIZES = [30, 200, 70]
SETTINGS = {"rate": 0.1}


class Regression(NumPyClient):
    """Its batches come from a generator, so a `fit` too many would change the result."""

    def __init__(self, size):
        self.rng = np.random.default_rng(size)
        self.x = self.rng.normal(size=(size, 5))
        self.y = self.x @ self.rng.normal(1, 0.5, size=5) + size / 100

    def fit(self, parameters, config):
        w, b = parameters
        for batch in np.array_split(self.rng.permutation(len(self.y)), 5):
            error = (
                (self.x[batch] @ w + b - self.y[batch])
                * config["rate"]
                / config["server_round"]
            )
            w, b = w - self.x[batch].T @ error / len(batch), b - error.mean()
        return [w, b], len(self.y), {"size": len(self.y), "note": "text stays here"}

    def evaluate(self, parameters, config):
        w, b = parameters
        return float(np.mean((self.x @ w + b - self.y) ** 2)), len(self.y), {}


class InProcess(ClientProxy):
    """Stands in for Flower's transport, and for nothing else."""

    get_properties = get_parameters = reconnect = None

    def __init__(self, size):
        super().__init__(str(size))
        self.client = Regression(size).to_client()

    def fit(self, ins, timeout, group_id):
        return self.client.fit(ins)

    def evaluate(self, ins, timeout, group_id):
        return self.client.evaluate(ins)


def initial():
    return [np.zeros(5, "f4"), np.zeros(1, "f4")]


def under_flower():
    clients = SimpleClientManager()
    for size in SIZES:
        clients.register(InProcess(size))
    strategy = FedAvg(
        initial_parameters=ndarrays_to_parameters(initial()),
        on_fit_config_fn=lambda round: {**SETTINGS, "server_round": round},
    )
    server = Server(client_manager=clients, strategy=strategy)
    history, _ = server.fit(ROUNDS, timeout=None)
    return parameters_to_ndarrays(server.parameters), [
        it for _, it in history.losses_distributed
    ]


@pytest.mark.parametrize("knows_weight", [True, False])
def test_the_model_is_that_of_flowers_fedavg(knows_weight):
    expected, losses = under_flower()
    model = initial()
    join = lambda size: keyfold.flower.join(
        Regression(size), weight=size if knows_weight else None
    )
    terms = {"rounds": ROUNDS, "settings": SETTINGS, "metrics": ["size", "eval_loss"]}
    rounds = keyfold.simulate(model, [partial(join, size) for size in SIZES], **terms)

    assert np.abs(expected[0]).min() > 0.1
    # The first round's range is 8, which 16 bits cut into steps of 2.4e-4.
    np.testing.assert_allclose(
        np.concatenate(model), np.concatenate(expected), atol=1e-3
    )
    assert [bool(it.void) for it in rounds] == [True] * (not knows_weight) + [
        False
    ] * ROUNDS
    assert rounds[-1].metrics["size"] == pytest.approx(np.average(SIZES, weights=SIZES))
    # Flower evaluates a model after its round, and Keyfold as the next round brings it.
    evaluated = [it.metrics["eval_loss"] for it in rounds[1 - ROUNDS :]]
    assert evaluated == pytest.approx(losses[:-1], rel=1e-2)


def test_named_tensors_need_their_order():
    model = dict(zip(["w", "b"], initial(), strict=True))
    clients = lambda **options: [
        partial(
            keyfold.flower.join, Regression(size).to_client(), weight=size, **options
        )
        for size in SIZES
    ]
    with pytest.raises(keyfold.ModelError, match="pass `names`"):
        keyfold.simulate(model, clients(), rounds=1, settings=SETTINGS)
    keyfold.simulate(model, clients(names=["w", "b"]), rounds=ROUNDS, settings=SETTINGS)
    np.testing.assert_allclose(model["w"], under_flower()[0][0], atol=1e-3)


class Constant(NumPyClient):
    def __init__(self, value, size, delay=0):
        self.value, self.size, self.delay = value, size, delay

    def fit(self, parameters, config):
        time.sleep(self.delay)
        return [np.full(1, self.value, "f4")], self.size, {}


def test_a_slow_first_fit_is_not_sent_under_a_guessed_weight():
    model = [np.zeros(1, "f4")]
    clients = [Constant(0, 100), Constant(0, 100), Constant(1, 800, delay=5)]
    joins = [partial(keyfold.flower.join, client) for client in clients]
    keyfold.simulate(model, joins, rounds=1, timeouts={"upload": "4s"})
    assert model[0] == pytest.approx(0.8, abs=1e-3)


def test_a_client_that_cannot_evaluate_is_left_out_of_the_loss():
    class Evaluating(Constant):
        def evaluate(self, parameters, config):
            return 3.0, self.size, {}

    clients = [Constant(0, 10), *[Evaluating(0, 10)] * 3]
    joins = [partial(keyfold.flower.join, client, weight=10) for client in clients]
    [round] = keyfold.simulate([np.zeros(1)], joins, rounds=1, metrics=["eval_loss"])
    assert round.metrics["eval_loss"] == pytest.approx(3, abs=1e-3)


def play(monkeypatch, rounds, **options):
    """Shows the adapter rounds that no honest server opens. Returns each upload's value, or None."""

    class Echo(NumPyClient):
        fits = 0

        def fit(self, parameters, config):
            self.fits += 1
            return [parameters[0] + config["step"]], 600, {}

    def round(weight, value=0.0, version=0, step=1):
        return keyfold.Round(
            number=1,
            model_version=version,
            settings={"step": step},
            metrics=[],
            model={"0": np.full(1, value)},
            weight=1,
            _fixed_weight=weight,
            _model_digest=f"digest of {value}",
        )

    client, shown = Echo(), [round(**it) for it in rounds]
    monkeypatch.setattr(keyfold._client, "join", lambda **_: shown)
    keyfold.flower.join(client, **options)
    return [None if it._skipped else it.model["0"][0] for it in shown], client.fits


@pytest.mark.parametrize(
    ("second", "sent", "fits"),
    [({}, 1, 1), ({"value": 50.0}, 51, 2), ({"version": 1}, 1, 2), ({"step": 7}, 7, 2)],
)
def test_a_result_is_reused_only_for_the_same_inputs(monkeypatch, second, sent, fits):
    rounds = [{"weight": 1}, {"weight": 600, **second}]
    assert play(monkeypatch, rounds) == ([None, sent], fits)


def test_a_result_is_sent_once_and_never_under_the_placeholder(monkeypatch):
    weights = [1, 1, 600, 600, 1]
    sent, fits = play(monkeypatch, [{"weight": it} for it in weights])
    assert (sent, fits) == ([None, None, 1, 1, None], 3)
    # A round of equal weights must not make the placeholder pass for a real one.
    assert play(monkeypatch, [{"weight": None}, {"weight": 1}])[0] == [1, None]


def test_unnamed_statistics_under_momentum_are_warned_of_with_a_remedy(caplog):
    def variance(**terms):
        model = [np.ones(1, "f4")]
        joins = [partial(keyfold.flower.join, Constant(0.01, 5), weight=5)] * 3
        keyfold.simulate(model, joins, rounds=2, optimiser={"name": "fedavgm"}, **terms)
        return model[0][0]

    assert variance(statistics=["0"]) == pytest.approx(0.01, abs=1e-3)
    assert "statistics" not in caplog.text
    assert variance() < 0
    assert "List their names or numbers in `statistics`" in caplog.text


def test_a_client_evaluates_and_takes_the_final_model_home():
    def client(size):
        own = Regression(size)

        def evaluate(parameters):
            w, b = parameters
            return {"labels": own.y, "scores": own.x @ w + b}

        sites[size] = keyfold.flower.join(
            own, weight=size, names=["w", "b"], evaluate=evaluate
        )
        fetched.append(sites[size].result()["w"].tolist())

    model, sites, fetched = dict(zip(["w", "b"], initial(), strict=True)), {}, []
    terms = {"rounds": 2, "settings": SETTINGS, "evaluation": {"metrics": ["mse"]}}
    history = keyfold.simulate(model, [partial(client, it) for it in SIZES], **terms)

    assert fetched == [model["w"].tolist()] * 3
    losses = [Regression(it).evaluate(model.values(), {})[0] for it in SIZES]
    assert [sites[it].evaluations[-1].metrics["mse"] for it in SIZES] == pytest.approx(
        losses
    )
    pooled = history.evaluations[-1].metrics["mse"]
    assert pooled == pytest.approx(np.average(losses, weights=SIZES))
