"""Turns an app's `ServerApp` into a campaign file and an initial model."""

import inspect
import json
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn, cast
from unittest.mock import patch

import flwr.common as legacy
from flwr.app import Context
from flwr.compat.common import recorddict_compat as compat
from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import Strategy

from keyfold import _models
from keyfold._models import Model
from keyfold.errors import FileError, SettingError
from keyfold.flower import _strategies
from keyfold.flower._client_app import Node, new_context
from keyfold.flower._layout import Layout
from keyfold.flower._project import Project

_MODEL, _CAMPAIGN = "initial.safetensors", "campaign.json"
_log = logging.getLogger("keyfold")


@dataclass(frozen=True)
class _Plan:
    """What a `ServerApp` was about to do."""

    terms: dict[str, Any]
    model: Model
    rounds: int
    settings: dict[str, Any]
    layout: Layout
    evaluates_on_server: bool


def export(project: Project, folder: Path, node_config: Mapping[str, Any]) -> Path:
    """Writes both files into `folder`, and returns the path of the campaign's."""
    if existing := [it for it in (_CAMPAIGN, _MODEL) if (folder / it).exists()]:
        raise FileError(
            f"{folder / existing[0]} exists: remove it, or choose another --out"
        )
    app, context = project.server_app(), new_context({}, project.run_config)
    if app._main is None:
        node = lambda: Node(project.client_app(), node_config, project.run_config)
        plan = _from_components(app, context, node)
    else:
        plan = _from_main(app, context)
    if plan.evaluates_on_server:
        _log.warning(
            "The strategy's evaluate_fn will not run: evaluate the models that you download"
        )
    campaign = {
        "name": project.name,
        "model": _MODEL,
        "rounds": plan.rounds,
        **plan.terms,
        "settings": plan.settings | plan.layout.setting(),
    }
    try:
        text = json.dumps(campaign, indent=2, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise SettingError(
            f"the strategy's configs must fit into JSON: {error}"
        ) from None
    folder.mkdir(parents=True, exist_ok=True)
    _models.save(plan.model, folder / _MODEL)
    (folder / _CAMPAIGN).write_text(text + "\n")
    return folder / _CAMPAIGN


class _Started(BaseException):
    """Ends an app's `main` once it starts its strategy, past any `except Exception` there."""


class _NoGrid:
    def __getattr__(self, name: str) -> NoReturn:
        raise SettingError(
            f"the ServerApp uses grid.{name} itself, and Keyfold can only stand in for the `start` of"
            " one of Flower's strategies. Create the campaign from a model file instead"
        )


def _from_main(app: ServerApp, context: Context) -> _Plan:
    """Runs an app's `main` up to `strategy.start`."""
    signature = inspect.signature(Strategy.start)

    def start(*arguments: Any, **keywords: Any) -> NoReturn:
        call = signature.bind(*arguments, **keywords)
        call.apply_defaults()
        raise _Started(call.arguments)

    try:
        with patch.object(Strategy, "start", start):
            app(cast(Grid, _NoGrid()), context)
    except _Started as started:
        return _from_start(started.args[0])
    raise SettingError("the ServerApp has returned without starting a strategy")


def _from_start(call: Mapping[str, Any]) -> _Plan:
    strategy = call["self"]
    terms = _strategies.terms(strategy)
    model = {name: array.numpy() for name, array in call["initial_arrays"].items()}
    if (key := strategy.weighted_by_key) != "num-examples":
        _log.warning(
            "Each site must pass --weight-key %s, since the server sees that metric",
            key,
        )
    places = {name: place for place, name in enumerate(sorted(model))}
    layout = Layout(
        arrays_key=strategy.arrayrecord_key,
        config_key=strategy.configrecord_key,
        order=[places[name] for name in model],
        evaluate=[dict(call["evaluate_config"] or {})],
    )
    settings = dict(call["train_config"] or {})
    if hasattr(strategy, "proximal_mu"):
        settings["proximal-mu"] = strategy.proximal_mu
    rounds, evaluates = call["num_rounds"], call["evaluate_fn"] is not None
    return _Plan(terms, model, rounds, settings, layout, evaluates)


def _from_components(
    app: ServerApp, context: Context, node: Callable[[], Node]
) -> _Plan:
    """Reads an app that was made from a `server_fn`."""
    server, config, given = app._server, app._config, app._strategy
    if app._server_fn:
        parts = app._server_fn(context)
        server, config, given = parts.server, parts.config, parts.strategy
    if server is not None:
        raise SettingError(
            "the app has a Server of its own, which cannot run on Keyfold"
        )
    strategy: Any = given or LegacyFedAvg()
    terms, rounds = _strategies.terms(strategy), config.num_rounds if config else 1

    train = _by_round(strategy.on_fit_config_fn, rounds)
    # What never changes is an ordinary setting, which the tenant can change later.
    settings = {
        key: value
        for key, value in train[0].items()
        if all(it.get(key) == value for it in train)
    }
    varying = [{key: it[key] for key in it if key not in settings} for it in train]
    if hasattr(strategy, "proximal_mu"):
        settings["proximal_mu"] = strategy.proximal_mu
    evaluate = _by_round(strategy.on_evaluate_config_fn, rounds)
    layout = Layout(train=varying, evaluate=evaluate)
    model = legacy.parameters_to_ndarrays(
        strategy.initial_parameters or _ask_client(node())
    )
    return _Plan(
        terms, model, rounds, settings, layout, strategy.evaluate_fn is not None
    )


def _by_round(
    function: Callable[[int], Any] | None, rounds: int
) -> list[dict[str, Any]]:
    """Each round's config, up to the last change. The client adds `server_round` itself."""
    configs = [
        dict(function(it + 1)) if function else {} for it in range(max(rounds, 1))
    ]
    for config in configs:
        config.pop("server_round", None)
    while len(configs) > 1 and configs[-1] == configs[-2]:
        configs.pop()
    return configs


def _ask_client(node: Node) -> legacy.Parameters:
    """Flower takes the initial model from a client if the strategy has none."""
    request = compat.getparametersins_to_recorddict(legacy.GetParametersIns({}))
    try:
        reply = node.send("get_parameters", 0, request)
    except KeyError as error:
        raise SettingError(
            f"the initial model has to come from the client, which needs {error}: pass --node-config"
        ) from error
    result = compat.recorddict_to_getparametersres(reply, keep_input=False)
    if not result.parameters.tensors:
        raise SettingError(
            "there is no initial model: give the strategy initial_parameters, or the client"
            " get_parameters"
        )
    return result.parameters
