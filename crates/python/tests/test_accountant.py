"""The accountant, through `keyfold privacy`, against Google's dp-accounting."""

import json
import subprocess

import pytest
from dp_accounting.pld import privacy_loss_distribution

# Noise multiplier, sample rate, rounds and δ.
TERMS = [
    (0.6, 0.001, 1000, 1e-5),
    (0.8, 0.004, 15_000, 1e-5),
    (1.1, 0.004, 50_000, 1e-9),
    (1.0, 0.01, 1, 1e-6),
    (1.0, 0.05, 100, 1e-5),
    (2.0, 0.2, 30, 1e-8),
    (3.2, 1 / 30, 600, 1e-5),
    (5.0, 0.9, 10, 1e-3),
    (8.0, 1.0, 50, 1e-6),
    (20.0, 0.1, 3000, 1e-7),
]


def ask(known, rate, rounds, delta):
    terms = [f"--sample-rate={rate}", f"--rounds={rounds}", f"--delta={delta}"]
    command = ["keyfold", "privacy", "--json", known, *terms]
    return json.loads(subprocess.check_output(command, stderr=subprocess.DEVNULL))


def reference(noise, rate, rounds, *, is_upper_bound=True):
    return privacy_loss_distribution.from_gaussian_mechanism(
        noise,
        sampling_prob=rate,
        pessimistic_estimate=is_upper_bound,
        use_connect_dots=is_upper_bound,
        # The lower bound is short by up to one step for each round.
        value_discretization_interval=1e-4 if is_upper_bound else 2e-5,
    ).self_compose(rounds)


@pytest.mark.parametrize(("noise", "rate", "rounds", "delta"), TERMS)
def test_epsilon_agrees_and_is_never_below_the_lower_bound(noise, rate, rounds, delta):
    epsilon = ask(f"--noise-multiplier={noise}", rate, rounds, delta)["epsilon"]
    upper = reference(noise, rate, rounds).get_epsilon_for_delta(delta)
    assert epsilon == pytest.approx(upper, rel=0.01)
    lower = reference(noise, rate, rounds, is_upper_bound=False)
    assert epsilon >= lower.get_epsilon_for_delta(0.99 * delta)


@pytest.mark.parametrize("epsilon", [0.5, 8])
@pytest.mark.parametrize(("rate", "rounds"), [(0.01, 2000), (1.0, 20)])
def test_the_noise_for_an_epsilon_is_enough_and_not_wasted(epsilon, rate, rounds):
    noise = ask(f"--epsilon={epsilon}", rate, rounds, 1e-5)["noise_multiplier"]
    spent = reference(noise, rate, rounds).get_epsilon_for_delta(1e-5)
    assert 0.99 * epsilon < spent <= epsilon
