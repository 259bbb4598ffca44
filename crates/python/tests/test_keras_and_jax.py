"""Keras models, Flax modules and pytrees. The libraries are imported only by the worker that needs them."""

import os
import subprocess
import sys
from collections import namedtuple
from functools import partial

import keyfold
import numpy as np
import pytest
from conftest import background

SIZES = [8, 16, 40]


@pytest.fixture
def keras(monkeypatch):
    monkeypatch.setenv("KERAS_BACKEND", "jax")
    monkeypatch.setenv("KERAS_HOME", "keras")
    import keras

    return keras


@pytest.fixture
def jax():
    import jax

    return jax


def data(size):
    x = np.random.default_rng(size).normal(1, 2, size=(size, 3)).astype("f4")
    return x, x.sum(1, keepdims=True)


def keras_network(keras):
    layers = keras.layers
    inner = keras.Sequential(
        [layers.Dense(4), layers.BatchNormalization(), layers.Dense(4)]
    )
    inputs = keras.Input([3])
    model = keras.Model(inputs, layers.Dense(1, name="head")(inner(inputs)))
    model.compile(keras.optimizers.SGD(0.01), "mse")
    return model


def test_keras_models_that_are_built_alike_average_as_their_weights_would(keras):
    fit = lambda model, size: model.fit(
        *data(size), batch_size=8, shuffle=False, verbose=0
    )
    model, own = keras_network(keras), [keras_network(keras) for _ in SIZES]
    expected = model.get_weights()
    for _ in range(2):
        for site, size in zip(own, SIZES, strict=True):
            site.set_weights(expected)
            fit(site, size)
        by_tensor = zip(*(it.get_weights() for it in own), strict=True)
        expected = [np.average(it, axis=0, weights=SIZES) for it in by_tensor]

    def client(site, size):
        for _ in keyfold.join(site, weight=size):
            fit(site, size)

    clients = [partial(client, *it) for it in zip(own, SIZES, strict=True)]
    keyfold.simulate(model, clients, rounds=2, precision=24)
    for ours, theirs in zip(model.get_weights(), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_keras_names_outlast_a_saved_file_and_its_statistics_are_known(keras, admin):
    model = keras_network(keras)
    model.save("model.keras")
    keyfold.save(
        keyfold.shared(keras.saving.load_model("model.keras"), local="head.*"), "body"
    )
    norm = [
        f"batch_normalization.{it}"
        for it in ("beta", "gamma", "moving_mean", "moving_variance")
    ]
    dense = ["dense.bias", "dense.kernel", "dense_1.bias", "dense_1.kernel"]
    assert list(keyfold.load("body")) == [f"sequential.{it}" for it in norm + dense]

    campaign = admin.create_campaign("c", model, optimiser="fedadam")
    assert "*moving_variance" in campaign.spec["statistics"]
    assert admin.activity("c").warnings == []
    with pytest.raises(keyfold.ModelError, match="no weights yet"):
        keyfold.join(keras.Sequential([keras.layers.Dense(1)]), weight=1)


def test_on_pytorch_keras_keeps_its_state_dicts_names_and_takes_those_of_another_backend(
    keras,
):
    keyfold.save(keras_network(keras), "from-jax")
    script = """
import keras, keyfold, numpy
from test_keras_and_jax import keras_network
first, *_, later = [keras_network(keras) for _ in range(6)]
keyfold.load("from-jax", into=first)
keyfold.save(first, "from-torch")
assert set(keyfold.load("from-torch")) == set(first.state_dict()) != set(later.state_dict())
keyfold.load("from-torch", into=later)
numpy.savez("weights", *later.get_weights())
"""
    path = os.pathsep.join([os.path.dirname(__file__), *sys.path])
    environment = {**os.environ, "KERAS_BACKEND": "torch", "PYTHONPATH": path}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    keyfold.load("from-jax", into=(model := keras_network(keras)))
    np.testing.assert_equal(list(np.load("weights.npz").values()), model.get_weights())


State = namedtuple("State", ["layers", "key"])


def test_a_pytree_comes_back_with_its_structure_whether_or_not_it_can_change(
    jax, admin
):
    def tree():
        layers = [
            {"w": jax.numpy.ones(2, "bfloat16"), "activation": jax.nn.relu},
            (jax.numpy.ones(1),),
        ]
        return State(layers, jax.random.key(0))

    def client(size):
        for round in keyfold.join(
            tree(), weight=size, invitation=invitation, name=str(size)
        ):
            state = round.model
            assert (
                isinstance(state.layers[0]["w"], jax.Array)
                and state.layers[0]["activation"] is jax.nn.relu
            )
            round.model = state._replace(
                layers=[state.layers[0], (state.layers[1][0] + size / 64,)]
            )

    admin.create_campaign("c", tree(), start=True, rounds=2)
    invitation = admin.invite("c", 3)
    [it.result() for it in [background(client, size) for size in SIZES]]
    assert list(admin.model("c")) == ["0.0.w", "0.1.0"]
    with pytest.raises(keyfold.ModelError, match="cannot be changed in place"):
        admin.model("c", into=tree())
    as_list = list(tree())
    admin.model("c", into=as_list)
    expected = 1 + 2 * np.average(SIZES, weights=SIZES) / 64
    assert as_list[0][1][0][0] == pytest.approx(expected, abs=1e-3)


def test_flax_modules_average_their_parameters_and_statistics_but_not_their_random_keys(
    jax, admin
):
    from flax import linen, nnx

    def network(seed):
        rngs = nnx.Rngs(seed)
        return nnx.Sequential(
            nnx.BatchNorm(3, momentum=0, rngs=rngs),
            nnx.Dropout(0.5, rngs=rngs),
            nnx.Linear(3, 1, rngs=rngs),
        )

    def client(size):
        model = network(size)
        for _ in keyfold.join(model, weight=size):
            model(data(size)[0])
            model.layers[2].kernel[...] += size / 64

    model = network(0)
    kernel = model.layers[2].kernel[...]
    keyfold.simulate(
        model,
        [partial(client, it) for it in SIZES],
        rounds=1,
        optimiser={"name": "fedavg", "learning_rate": 2},
    )
    pooled = np.concatenate([data(it)[0] for it in SIZES])
    np.testing.assert_allclose(model.layers[0].mean[...], pooled.mean(0), atol=1e-3)
    step = 2 * np.average(SIZES, weights=SIZES) / 64
    np.testing.assert_allclose(model.layers[2].kernel[...], kernel + step, atol=1e-3)

    with pytest.raises(keyfold.ModelError, match="has a BatchNorm"):
        keyfold.private.join(model, units=1)

    variables = linen.BatchNorm(use_running_average=False).init(
        jax.random.key(0), pooled
    )
    assert "*batch_stats.*" in admin.create_campaign("c", variables).spec["statistics"]
    assert list(admin.model("c")) == [
        "batch_stats.mean",
        "batch_stats.var",
        "params.bias",
        "params.scale",
    ]
