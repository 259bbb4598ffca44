"""One run of DP-SGD on MNIST: by ten sites in Keyfold, or by a curator in Opacus."""

import gzip
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import keyfold
import numpy as np
import torch
from opacus import PrivacyEngine
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

SITES = 10
DELTA = 1e-5
BATCHES_IN_AN_EPOCH = 60
EPOCHS = 5
STEPS = EPOCHS * BATCHES_IN_AN_EPOCH
CLIP = 1.0
STEP_SIZE = 1.5
#: The result is the mean of this many of the last models.
AVERAGED = STEPS // 4


def mnist(folder: Path, part: str) -> TensorDataset:
    def read(name: str, header: int) -> torch.Tensor:
        content = gzip.decompress((folder / f"{part}-{name}-ubyte.gz").read_bytes())
        return torch.tensor(np.frombuffer(content, np.uint8, offset=header))

    images = read("images-idx3", 16).view(-1, 1, 28, 28) / 255
    return TensorDataset((images - 0.13) / 0.31, read("labels-idx1", 8).long())


def network() -> nn.Module:
    """The tanh CNN of Papernot et al. (arXiv 2007.14191), with 26,010 parameters."""
    return nn.Sequential(
        *[nn.Conv2d(1, 16, 8, 2, padding=3), nn.Tanh(), nn.MaxPool2d(2, 1)],
        *[nn.Conv2d(16, 32, 4, 2), nn.Tanh(), nn.MaxPool2d(2, 1)],
        *[nn.Flatten(), nn.Linear(512, 32), nn.Tanh(), nn.Linear(32, 10)],
    )


def accuracy(states: Iterable[Mapping[str, Any]], test: TensorDataset) -> float:
    """The test accuracy, in per cent, of the mean of some models."""
    model, all_states = network(), list(states)
    for name, tensor in model.state_dict().items():
        tensor.copy_(
            sum(torch.as_tensor(it[name]) for it in all_states) / len(all_states)
        )
    images, labels = test.tensors
    with torch.no_grad():
        return 100 * float((model(images).argmax(1) == labels).double().mean())


def in_keyfold(
    model: nn.Module, train: TensorDataset, epsilon: float
) -> list[Mapping[str, Any]]:
    """The last models of a campaign through real services, with the data dealt out to the sites."""
    privacy = {
        "unit": "record",
        "epsilon": epsilon,
        "delta": DELTA,
        "sample_rate": 1 / BATCHES_IN_AN_EPOCH,
        "clip": CLIP,
    }
    with keyfold.local() as admin:
        campaign = admin.create_campaign(
            "digits",
            model,
            start=True,
            rounds=STEPS,
            min_cohort=SITES,
            optimiser={"learning_rate": STEP_SIZE},
            privacy=privacy,
        )
        invitation = admin.invite(campaign, SITES)

        def site(index: int) -> None:
            share = TensorDataset(*(it[index::SITES] for it in train.tensors))
            keyfold.private.train(
                network(),
                share,
                nn.CrossEntropyLoss(),
                invitation=invitation,
                name=f"site-{index}",
            )

        with ThreadPoolExecutor(SITES) as sites:
            list(sites.map(site, range(SITES)))
        return [admin.model(campaign, STEPS - back) for back in range(AVERAGED)]


def in_opacus(
    model: nn.Module, train: TensorDataset, epsilon: float
) -> list[Mapping[str, Any]]:
    """The last models of as many steps on the pooled data, with Opacus' own accountant."""
    private, optimiser, loader = PrivacyEngine(
        accountant="prv"
    ).make_private_with_epsilon(
        module=model,
        optimizer=torch.optim.SGD(model.parameters(), lr=STEP_SIZE),
        data_loader=DataLoader(train, batch_size=len(train) // BATCHES_IN_AN_EPOCH),
        target_epsilon=epsilon,
        target_delta=DELTA,
        epochs=EPOCHS,
        max_grad_norm=CLIP,
        epsilon_tolerance=0.002,
    )
    states: list[Mapping[str, Any]] = []
    for _ in range(EPOCHS):
        for images, labels in loader:
            optimiser.zero_grad()
            torch.autograd.backward(
                nn.functional.cross_entropy(private(images), labels)
            )
            optimiser.step()
            states.append({name: it.clone() for name, it in model.state_dict().items()})
    assert len(states) == STEPS
    return states[-AVERAGED:]
