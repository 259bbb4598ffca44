"""One rank of a site under torchrun, for test_distributed.py."""

import json
import sys
from pathlib import Path

import keyfold
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

ROWS = torch.randn(8, 3, generator=torch.Generator().manual_seed(1))


def network(seed=0, is_frozen=False):
    """Its sizes do not divide by two, one shard is empty, and two layers share a weight."""
    torch.manual_seed(seed)
    model = nn.Sequential(
        nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 5), nn.Linear(5, 5), nn.Linear(5, 1)
    )
    model[3].weight = model[2].weight
    model[0].requires_grad_(not is_frozen)
    return model


def step(model, rows):
    model.zero_grad()
    loss = ((model(rows).ravel() - rows.sum(1)) ** 2).mean()
    loss.backward()
    torch.optim.SGD(model.parameters(), 0.1).step()
    return loss


def take_part(kind, invitation):
    is_frozen = kind == "frozen"
    model = network(seed=0 if is_frozen else 7 + dist.get_rank(), is_frozen=is_frozen)
    model = DistributedDataParallel(model) if kind == "ddp" else fully_shard(model)
    part = keyfold.trainable(model) if is_frozen else model

    def evaluate(_):
        with torch.no_grad():
            return {"labels": ROWS.sum(1), "scores": model.eval()(ROWS).ravel()}

    rounds = keyfold.distributed.join(
        part, weight=8, invitation=invitation, evaluate=evaluate
    )
    seen = []
    for round in rounds:
        for _ in range(round.settings["steps"]):
            step(model, ROWS.chunk(2)[dist.get_rank()])
        seen.append([round.model_version, round.is_late, model.training])
        round.report(rank=dist.get_rank() + 1)
    rounds.result(into=part)
    return {"seen": seen, "scores": evaluate(None)["scores"].tolist()}


def main():
    dist.init_process_group("gloo")
    invitations, results = json.loads(sys.argv[1]), {}
    for kind, invitation in invitations.items():
        try:
            results[kind] = take_part(kind, invitation)
        except keyfold.KeyfoldError as error:
            results[kind] = f"{type(error).__name__}: {error}"
    Path(f"rank-{dist.get_rank()}.json").write_text(json.dumps(results))
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
