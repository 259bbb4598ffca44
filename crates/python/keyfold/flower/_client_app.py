"""Sends a `ClientApp` the messages that Flower's strategies would, and reads its replies."""

import logging
import secrets
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import flwr.common as legacy
from flwr.app import Array as FlowerArray
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, Metadata, RecordDict
from flwr.clientapp import ClientApp
from flwr.compat.common import recorddict_compat as compat

from keyfold._client import Round
from keyfold._tensors import Array
from keyfold.errors import SettingError
from keyfold.flower._adapter import Adapter, Declined, Reply, by_name, list_order
from keyfold.flower._layout import Layout
from keyfold.flower._loop import EVALUATION_PREFIX

#: Flower counts a reply's lifetime from its request's, and here the campaign's timeouts decide.
_TTL_SECONDS = 365 * 24 * 3600
_SERVER_NODE = 1
_log = logging.getLogger("keyfold")


def adapt(
    app: ClientApp,
    names: Sequence[str] | None,
    node_config: Mapping[str, Any],
    run_config: Mapping[str, Any],
    weight_key: str,
) -> Adapter:
    for mod in app._mods:
        if (name := getattr(mod, "__name__", "")) in ("secagg_mod", "secaggplus_mod"):
            raise SettingError(
                f"take {name} out of the app's mods: Keyfold masks the update"
            )
    if app._call is None and "train.default" not in app._registered_funcs:
        raise SettingError(
            "the app needs a function under @app.train(), or a client_fn"
        )
    kind = _MessageApp if app._call is None else _ClientFnApp
    return kind(Node(app, node_config, run_config), names, weight_key)


class Node:
    """An app with the context that it keeps from message to message."""

    def __init__(
        self,
        app: ClientApp,
        node_config: Mapping[str, Any],
        run_config: Mapping[str, Any],
    ) -> None:
        self.app = app
        self._context = new_context(node_config, run_config)

    def send(self, kind: str, number: int, content: RecordDict) -> RecordDict:
        metadata = Metadata(
            run_id=self._context.run_id,
            message_id=secrets.token_hex(32),
            src_node_id=_SERVER_NODE,
            dst_node_id=self._context.node_id,
            reply_to_message_id="",
            group_id=str(number),
            created_at=time.time(),
            ttl=_TTL_SECONDS,
            message_type=kind,
        )
        # Flower's other constructors work only inside its own runtime.
        message = Message(content=content, metadata=metadata)  # type: ignore[call-overload]
        reply = self.app(message, self._context)
        if not isinstance(reply, Message):
            raise SettingError(f"the app must reply to `{kind}` with a Message")
        if reply.has_error():
            raise Declined(
                f"the app's reply to `{kind}` is an error: {reply.error.reason}"
            )
        return reply.content


def new_context(
    node_config: Mapping[str, Any], run_config: Mapping[str, Any]
) -> Context:
    return Context(
        run_id=1,
        node_id=_SERVER_NODE + 1 + secrets.randbits(62),
        node_config=dict(node_config),
        state=RecordDict(),
        run_config=dict(run_config),
    )


class _App(ABC):
    """The steps that both kinds of app have. Each kind writes and reads its own records."""

    #: The config's key for the round's number.
    _ROUND: str

    def __init__(
        self, node: Node, names: Sequence[str] | None, weight_key: str
    ) -> None:
        self._node, self._names = node, names
        # The weight travels in the clear, so the server must not choose which metric it is.
        self._weight_key = weight_key
        self._layout = Layout()

    def train(self, round: Round) -> Reply:
        self._layout, number = Layout.of(round.settings), round.model_version + 1
        config = self._layout.train_config(round.settings, number)
        return self._train(round.model, {**config, self._ROUND: number}, number)

    def evaluate(self, round: Round) -> Mapping[str, Any]:
        """As under Flower, a model is evaluated in the name of the round that made it."""
        self._layout, number = Layout.of(round.settings), round.model_version
        if number == 0:
            return {}
        config = self._layout.evaluate_config(round.settings, number)
        try:
            scores = self._evaluate(
                round.model, {**config, self._ROUND: number}, number
            )
        except Declined as error:
            _log.warning("Round %d has no evaluation, since %s", round.number, error)
            return {}
        return {
            EVALUATION_PREFIX + name.removeprefix(EVALUATION_PREFIX): value
            for name, value in scores.items()
        }

    @abstractmethod
    def _train(
        self, model: Mapping[str, Array], config: dict[str, Any], number: int
    ) -> Reply: ...

    @abstractmethod
    def _evaluate(
        self, model: Mapping[str, Array], config: dict[str, Any], number: int
    ) -> Mapping[str, Any]: ...


class _MessageApp(_App):
    """An app with `@app.train()`, whose arrays have names."""

    _ROUND = "server-round"

    def present(self, model: Mapping[str, Array]) -> dict[str, Array]:
        names = self._names or self._layout.names(model) or list(model)
        return {name: model[name] for name in list_order(model, names)}

    def _train(
        self, model: Mapping[str, Array], config: dict[str, Any], number: int
    ) -> Reply:
        reply = self._node.send("train", number, self._content(model, config))
        record = _only(reply.array_records, "ArrayRecord")
        metrics = dict(_only(reply.metric_records, "MetricRecord"))
        if (key := self._weight_key) not in metrics:
            raise SettingError(
                f'the app\'s MetricRecord needs its weight as "{key}", unless weight_key names another'
            )
        arrays = {name: array.numpy() for name, array in record.items()}
        return Reply(arrays, _whole(metrics[key]), metrics)

    def _evaluate(
        self, model: Mapping[str, Array], config: dict[str, Any], number: int
    ) -> Mapping[str, Any]:
        if "evaluate.default" not in self._node.app._registered_funcs:
            return {}
        reply = self._node.send("evaluate", number, self._content(model, config))
        metrics = dict(_only(reply.metric_records, "MetricRecord"))
        return {} if metrics.get(self._weight_key) == 0 else metrics

    def _content(
        self, model: Mapping[str, Array], config: dict[str, Any]
    ) -> RecordDict:
        arrays = {name: FlowerArray(it) for name, it in self.present(model).items()}
        return RecordDict(
            {
                self._layout.arrays_key: ArrayRecord(arrays),
                self._layout.config_key: _config_record(config),
            }
        )


class _ClientFnApp(_App):
    """An app made from a `client_fn`, whose arrays are a list."""

    _ROUND = "server_round"

    def present(self, model: Mapping[str, Array]) -> list[Array]:
        return [model[name] for name in list_order(model, self._names)]

    def _train(
        self, model: Mapping[str, Array], config: dict[str, Any], number: int
    ) -> Reply:
        request = legacy.FitIns(*self._inputs(model, config))
        content = compat.fitins_to_recorddict(request, keep_input=False)
        result = compat.recorddict_to_fitres(
            self._node.send("train", number, content), False
        )
        if result.status.code != legacy.Code.OK:
            raise Declined(f"fit has failed: {result.status.message}")
        trained = legacy.parameters_to_ndarrays(result.parameters)
        arrays = by_name(list_order(model, self._names), trained)
        return Reply(arrays, _whole(result.num_examples), result.metrics)

    def _evaluate(
        self, model: Mapping[str, Array], config: dict[str, Any], number: int
    ) -> Mapping[str, Any]:
        request = legacy.EvaluateIns(*self._inputs(model, config))
        content = compat.evaluateins_to_recorddict(request, keep_input=False)
        result = compat.recorddict_to_evaluateres(
            self._node.send("evaluate", number, content)
        )
        has_any = result.status.code == legacy.Code.OK and result.num_examples
        return {"loss": result.loss, **result.metrics} if has_any else {}

    def _inputs(
        self, model: Mapping[str, Array], config: dict[str, Any]
    ) -> tuple[legacy.Parameters, dict[str, Any]]:
        parameters = legacy.ndarrays_to_parameters(self.present(model))
        return parameters, dict(_config_record(config))


def _config_record(config: Mapping[str, Any]) -> ConfigRecord:
    record = ConfigRecord()
    for key, value in config.items():
        try:
            record[key] = value
        except TypeError:
            raise SettingError(
                f"Flower cannot take the campaign's setting {key!r}: make it a number, text, a"
                " bool, or a list of one of those"
            ) from None
    return record


def _only(records: Mapping[str, Any], kind: str) -> Any:
    if len(records) != 1:
        raise SettingError(
            f"the app's reply must have one {kind}, as for Flower's FedAvg, and has {len(records)}"
        )
    return next(iter(records.values()))


def _whole(weight: Any) -> Any:
    """Flower also takes a weight such as 100.0."""
    return int(weight) if isinstance(weight, float) and weight.is_integer() else weight
