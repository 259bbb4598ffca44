"""Flower's `ClientApp`s, and the command that takes an app's folder."""

import json
import subprocess
from functools import partial
from pathlib import Path

import keyfold
import numpy as np
import pytest
from conftest import background
from flwr.app import (
    Array,
    ArrayRecord,
    ConfigRecord,
    Error,
    Message,
    MetricRecord,
    RecordDict,
)
from flwr.client import NumPyClient
from flwr.client.mod import secaggplus_mod
from flwr.clientapp import ClientApp
from flwr.clientapp.mod import fixedclipping_mod
from flwr.server import strategy as old
from flwr.serverapp import strategy as new
from keyfold.flower import _strategies

SIZES = [10, 30, 60]


def reply(message, arrays=None, **metrics):
    content = RecordDict({"any name": MetricRecord(metrics)})
    if arrays is not None:
        content["other name"] = arrays
    return Message(content, reply_to=message)


def stepping_app(calls, **options):
    """Its nth training adds n times the node's size, times the run's rate."""
    app = ClientApp(**options)

    @app.train()
    def train(message, context):
        size, config = context.node_config["size"], message.content["config"]
        calls.append((size, "train", config["server-round"]))
        state = context.state.setdefault("count", ConfigRecord({"n": 0}))
        state["n"] += 1
        step = state["n"] * size * context.run_config["rate"]
        arrays = message.content["arrays"].items()
        trained = ArrayRecord({name: Array(it.numpy() + step) for name, it in arrays})
        return reply(message, trained, **{"num-examples": size, "loss": float(size)})

    @app.evaluate()
    def evaluate(message, context):
        size = context.node_config["size"]
        calls.append((size, "evaluate", message.content["config"]["server-round"]))
        value = float(message.content["arrays"].to_numpy_ndarrays()[0][0])
        return reply(message, **{"num-examples": 1, "value": value, "eval_one": 1.0})

    return app


def nodes(app, knows_weight=False, **options):
    return [
        partial(
            keyfold.flower.join,
            app,
            node_config={"size": size},
            run_config={"rate": 0.01},
            weight=size if knows_weight else None,
            **options,
        )
        for size in SIZES
    ]


def test_an_app_keeps_its_state_and_gets_each_message_once_while_its_weight_is_learnt():
    model, calls = {"w": np.zeros(1), "b": np.zeros(1)}, []
    metrics = ["loss", "eval_value", "eval_one"]
    rounds = keyfold.simulate(
        model, nodes(stepping_app(calls)), rounds=3, metrics=metrics
    )

    mean = np.average(SIZES, weights=SIZES)
    assert model["w"] == pytest.approx(0.01 * mean * (1 + 2 + 3), abs=1e-3)
    assert [bool(it.void) for it in rounds] == [True, False, False, False]
    flowers_order = [
        ("train", 1),
        ("evaluate", 1),
        ("train", 2),
        ("evaluate", 2),
        ("train", 3),
    ]
    assert [it[1:] for it in calls if it[0] == 10] == flowers_order
    expected = {"loss": mean, "eval_value": 0.01 * mean * (1 + 2), "eval_one": 1}
    assert rounds[-1].metrics == pytest.approx(expected, abs=1e-3)


def test_listed_arrays_keep_their_order_past_ten():
    app = ClientApp()

    @app.train()
    def train(message, context):
        arrays = message.content["arrays"].to_numpy_ndarrays()
        trained = [it + index / 10 for index, it in enumerate(arrays)]
        return reply(message, ArrayRecord(trained), **{"num-examples": 5.0})

    model = [np.zeros(index + 1, "f4") for index in range(12)]
    keyfold.simulate(model, [partial(keyfold.flower.join, app, weight=5)] * 3, rounds=1)
    assert [it[0] for it in model] == pytest.approx(np.arange(12) / 10, abs=1e-3)


def test_a_mod_of_flowers_clips_the_update():
    model = {"w": np.zeros(9), "b": np.zeros(7)}
    clients = nodes(stepping_app([], mods=[fixedclipping_mod]), knows_weight=True)
    keyfold.simulate(model, clients, rounds=1, settings={"clipping_norm": 0.2})
    # Sixteen equal values with a norm of 0.2.
    assert np.concatenate(list(model.values())) == pytest.approx(0.05, abs=1e-3)


def test_an_app_from_a_client_fn_gets_its_context_its_config_and_its_mods():
    class Client(NumPyClient):
        def __init__(self, context):
            self.size = context.node_config["size"]
            self.state = context.state.setdefault("count", ConfigRecord({"n": 0}))

        def fit(self, parameters, config):
            self.state["n"] += 1
            assert config == {"step": 0.01, "server_round": self.state["n"]}
            return [parameters[0] + config["step"] * self.size], self.size, {}

        def evaluate(self, parameters, config):
            return float(parameters[0][0]), 1, {"round": config["server_round"]}

    def mod(message, context, call_next):
        seen.append(message.metadata.message_type)
        return call_next(message, context)

    app = ClientApp(client_fn=lambda context: Client(context).to_client(), mods=[mod])
    model, seen = [np.zeros(1)], []
    terms = {"settings": {"step": 0.01}, "metrics": ["eval_loss", "eval_round"]}
    rounds = keyfold.simulate(model, nodes(app), rounds=2, **terms)

    step = 0.01 * np.average(SIZES, weights=SIZES)
    assert model[0] == pytest.approx(2 * step, abs=1e-3)
    expected = {"eval_loss": step, "eval_round": 1}
    assert rounds[-1].metrics == pytest.approx(expected, abs=1e-3)
    assert sorted(seen) == ["evaluate"] * 3 + ["train"] * 6


def test_an_error_in_a_reply_costs_one_round_and_its_text_stays_at_the_site(
    admin, caplog
):
    def mod(message, context, call_next):
        if message.content["config"]["server-round"] == 1:
            return Message(Error(code=0, reason="row 12 is odd"), reply_to=message)
        told.extend(it.detail for it in admin.activity("c").absent)
        return call_next(message, context)

    admin.create_campaign("c", {"w": np.zeros(1)}, start=True, rounds=2, min_roster=4)
    invitation, told = admin.invite("c", 4), []
    joins = nodes(stepping_app([]), knows_weight=True, invitation=invitation)
    others = [background(partial(it, name=f"n{n}")) for n, it in enumerate(joins)]
    nodes(stepping_app([], mods=[mod]), True, invitation=invitation, name="odd")[0]()
    [it.result() for it in others]
    assert [it.participation.sealed for it in admin.rounds("c")] == [3, 4]
    assert "row 12" in caplog.text and told and "row 12" not in str(told)


def test_the_server_cannot_choose_which_metric_is_declared_as_the_weight():
    model, layout = [np.zeros(1)], {"version": 1, "weight_key": "secret"}
    app = ClientApp()

    @app.train()
    def train(message, context):
        size = context.node_config["size"]
        arrays = ArrayRecord([np.full(1, size / 100)])
        return reply(message, arrays, **{"num-examples": 5, "secret": size})

    keyfold.simulate(model, nodes(app), rounds=1, settings={"keyfold_flower": layout})
    assert model[0] == pytest.approx(np.mean(SIZES) / 100, abs=1e-3)


def replying(content):
    app = ClientApp()
    app.train()(lambda message, _: Message(RecordDict(content), reply_to=message))
    return app


@pytest.mark.parametrize(
    ("app", "settings", "cause"),
    [
        (ClientApp(), {}, "@app.train"),
        (stepping_app([], mods=[secaggplus_mod]), {}, "take secaggplus_mod out"),
        (replying({"m": MetricRecord({"num-examples": 1})}), {}, "one ArrayRecord"),
        (
            replying({"a": ArrayRecord([np.zeros(1)]), "m": MetricRecord({})}),
            {},
            "num-examples",
        ),
        (stepping_app([]), {"nested": {"a": 1}}, "setting 'nested'"),
        (stepping_app([]), {"keyfold_flower": {"version": 2}}, "upgrade"),
        (stepping_app([]), {"keyfold_flower": {"version": 1, "order": [7]}}, "damaged"),
    ],
)
def test_an_app_that_cannot_run_is_told_why(app, settings, cause):
    with pytest.raises(keyfold.SettingError, match=cause):
        keyfold.simulate([np.zeros(1)], nodes(app), rounds=1, settings=settings)


def test_each_of_flowers_strategies_is_mapped_or_refused_by_name():
    mapped = set()
    for module in (old, new):
        for name in set(module.__all__) - {"Strategy", "Result"}:
            strategy = object.__new__(getattr(module, name))
            vars(strategy).update(server_learning_rate=1, server_momentum=0.9)
            vars(strategy).update(eta=0.1, beta_1=0.9, beta_2=0.99, tau=0.001)
            try:
                mapped.add((name, _strategies.terms(strategy)["optimiser"]["name"]))
            except keyfold.SettingError as error:
                assert f"the strategy {name} cannot run" in str(error)
    assert mapped == {
        *[(it, "fedavg") for it in ("FedAvg", "FedProx", "FaultTolerantFedAvg")],
        *[(it, it.lower()) for it in ("FedAvgM", "FedAdam", "FedYogi")],
    }


PROJECT = """
[project]
name = "steps"
version = "1.0.0"
[tool.flwr.app]
publisher = "keyfold"
components = { serverapp = "steps:server", clientapp = "steps:client" }
config = { rounds = 5, step = { size = 1.0 } }
"""

MESSAGES = """
import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import *

server, client = ServerApp(), ClientApp()

@server.main()
def main(grid, context):
    strategy = FedProx(proximal_mu=0.5, arrayrecord_key="model", weighted_by_key="rows")
    model = ArrayRecord({name: Array(np.zeros(1)) for name in "zam"})
    strategy.start(grid, model, context.run_config["rounds"], train_config=ConfigRecord({"k": 2}))

@client.train()
def train(message, context):
    config, arrays = message.content["config"], message.content["model"]
    step = config["k"] * config["proximal-mu"] * context.run_config["step.size"]
    trained = {name: Array(arrays[name].numpy() + step * place) for place, name in enumerate(arrays)}
    metrics = MetricRecord({"rows": context.node_config["rows"]})
    return Message(RecordDict({"model": ArrayRecord(trained), "metrics": metrics}), reply_to=message)
"""

CLIENT_FN = """
import numpy as np
from flwr.client import ClientApp, NumPyClient
from flwr.server import ServerApp, ServerAppComponents, ServerConfig
from flwr.server.strategy import FedAvgM
from flwr.common import ndarrays_to_parameters

class Client(NumPyClient):
    def fit(self, parameters, config):
        return [parameters[0] + config["step"] * config["scale"]], 4, {}

def server_fn(context):
    strategy = FedAvgM(
        server_momentum=0.5,
        initial_parameters=ndarrays_to_parameters([np.ones(1)]),
        on_fit_config_fn=lambda round: {"step": min(round, 2), "scale": 0.1},
    )
    return ServerAppComponents(strategy=strategy, config=ServerConfig(num_rounds=3))

server = ServerApp(server_fn=server_fn)
client = ClientApp(client_fn=lambda context: Client().to_client())
"""


def folder(source, project=PROJECT):
    Path("app").mkdir(exist_ok=True)
    Path("app/pyproject.toml").write_text(project)
    Path("app/steps.py").write_text(source)


def run(*arguments):
    return subprocess.run(
        ["keyfold", *arguments], capture_output=True, text=True, check=False
    )


def trained(server, export_flags, join_flags):
    assert "campaign create -f" in run("flower", "export", "app", *export_flags).stderr
    assert run("campaign", "create", "-f", "campaign.json", "--start").returncode == 0
    Path("invitation").write_text(server.admin.invite("steps", 3))
    join = ["flower", "join", "app", "--invitation-file=invitation", *join_flags]
    for site in [background(run, *join, f"--name={name}") for name in "abc"]:
        assert site.result().returncode == 0, site.result().stderr
    return {name: it[0] for name, it in server.admin.model("steps").items()}


def test_a_folder_gives_its_strategys_keys_order_and_config_and_its_run_config(server):
    folder(MESSAGES)
    flags = [
        "--node-config=rows=7",
        "--weight-key=rows",
        "--run-config",
        "step.size=0.25",
    ]
    model = trained(server, ["--run-config=rounds=2"], flags)
    assert model == pytest.approx({"z": 0, "a": 0.5, "m": 1}, abs=1e-3)
    assert "exists" in run("flower", "export", "app").stderr


def test_a_folder_with_a_server_fn_gives_its_momentum_and_each_rounds_config(server):
    folder(CLIENT_FN)
    # The changes are 0.1, 0.2 and 0.2, so the momentum is 0.1, 0.25 and 0.325.
    assert trained(server, [], ["--weight=4"])["0"] == pytest.approx(1.675, abs=1e-3)
    assert server.admin.campaign("steps").spec["settings"]["scale"] == 0.1


def test_without_initial_parameters_the_client_gives_the_model():
    source = CLIENT_FN.replace("initial_parameters", "#").replace(
        "server_momentum", "#"
    )
    method = "    def get_parameters(self, config):\n        return [np.full(2, 7.0)]\n"
    folder(source.replace("    def fit", f"{method}    def fit"))
    assert run("flower", "export", "app", "--out=new").returncode == 0
    assert keyfold.load("new/initial.safetensors")["0"].tolist() == [7, 7]
    assert json.loads(Path("new/campaign.json").read_text())["rounds"] == 3


@pytest.mark.parametrize(
    ("source", "project", "flag", "cause"),
    [
        (MESSAGES.replace("FedProx(proximal_mu=0.5,", "Krum("), PROJECT, "", "Krum cannot run"),
        (MESSAGES.replace("FedProx(", "type('Mine', (FedProx,), {'__module__': 'steps'})("), PROJECT, "", "Mine cannot"),
        (MESSAGES.replace("strategy.start(", "grid.get_node_ids(); print("), PROJECT, "", "grid.get_node_ids"),
        ("import missing_package", PROJECT, "", "pip install -e app"),
        (MESSAGES, "[project]\nname = 'other'", "", "not that of a Flower app"),
        (MESSAGES, PROJECT, "--run-config=round=2", "has no 'round', but: rounds"),
        (MESSAGES, PROJECT, "--run-config=rounds=two", "takes pairs"),
    ],
    ids=range(7),
)  # fmt: skip
def test_a_folder_that_cannot_be_exported_is_explained(source, project, flag, cause):
    folder(source, project)
    ended = run("flower", "export", "app", *flag.split())
    assert (
        ended.returncode == 1
        and cause in ended.stderr
        and "Traceback" not in ended.stderr
    )
    assert not Path("campaign.json").exists()
