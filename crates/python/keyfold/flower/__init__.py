"""Runs an unchanged Flower `ClientApp` or `NumPyClient` in a campaign."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from keyfold import _client, _tensors
from keyfold._client import Rounds
from keyfold.errors import SettingError
from keyfold.flower._adapter import Adapter
from keyfold.flower._loop import take_part
from keyfold.flower._numpy_client import NumPyClient, NumPyClientAdapter

__all__ = ["join"]


def join(
    client: NumPyClient | Callable[[Any, Any], Any],
    *,
    node_config: Mapping[str, Any] | None = None,
    run_config: Mapping[str, Any] | None = None,
    weight: int | None = None,
    weight_key: str = "num-examples",
    names: Sequence[str] | None = None,
    evaluate: Callable[[Any], Mapping[str, Any]] | None = None,
    **options: Any,
) -> Rounds:
    """Takes part in a campaign with Flower's client code, which trains in each round until the end.

    Args:
        client: A `ClientApp` or a `NumPyClient`. Its config holds the campaign's settings and the
            round's number. If the campaign has a metric that starts with `eval_`, the client also
            evaluates each model as it arrives.
        node_config: An app's `context.node_config`.
        run_config: An app's `context.run_config`.
        weight: The number of examples that the client will report. A round fixes its weights before
            training, so without this the client skips its first round to learn the number.
        weight_key: The metric in which an app reports that number. The server sees its value.
        names: The tensors' names, in the order of the client's arrays. Only code that goes by
            their order needs it, in a campaign that was not made from a list or by
            `keyfold flower export`.
        evaluate: For a campaign with the term `evaluation`. It is as for `keyfold.join`, but gets
            a list of arrays if the client does, and otherwise a dict. The client's own `evaluate`
            cannot stand in for it, because that gives no labels or scores.
        **options: Passed on to `keyfold.join`.

    Returns:
        What `keyfold.join` does, after its loop: `result()` downloads the final model, and
            `evaluations` has this site's own figures.

    Raises:
        ModelError: `names`, or the arrays that the client returns, do not match the campaign's tensors.
        SettingError: The app cannot run here, or its reply lacks something.
    """
    adapter = _adapter(client, names, node_config, run_config, weight_key)
    if evaluate is not None:
        if not callable(evaluate):
            raise SettingError("evaluate must be a function that takes the arrays")
        options["evaluate"] = lambda model: evaluate(adapter.present(model))
    # A client has to declare some weight to go online. Until training gives one, 1 is a placeholder.
    rounds = _client.join(weight=1 if weight is None else weight, **options)
    take_part(rounds, adapter, weight)
    return rounds


def _adapter(
    client: Any,
    names: Sequence[str] | None,
    node_config: Mapping[str, Any] | None,
    run_config: Mapping[str, Any] | None,
    weight_key: str,
) -> Adapter:
    app = _tensors.loaded_class("flwr.clientapp", "ClientApp")
    if app is not None and isinstance(client, app):
        # Only this needs Flower itself.
        from keyfold.flower._client_app import adapt

        return adapt(client, names, node_config or {}, run_config or {}, weight_key)
    client = getattr(client, "numpy_client", client)
    if not hasattr(client, "fit"):
        kind = type(client).__name__
        raise SettingError(f"pass a ClientApp or a NumPyClient, and not a {kind}")
    if node_config is not None or run_config is not None:
        raise SettingError("only a ClientApp has a node_config and a run_config")
    return NumPyClientAdapter(client, names)
