"""Lightning's and Hugging Face's trainers, against the same training written out in PyTorch."""

import os
import signal
import subprocess
import sys

import keyfold
import lightning
import pytest
import torch
import transformers
from conftest import background, eventually, idle_peers, long_run
from torch import nn
from torch.utils.data import DataLoader

ROWS, BATCH, RATE = 12, 4, 0.1
RANKS = int(os.environ.get("WORLD_SIZE", "1"))
X = torch.randn(ROWS, 3, generator=torch.Generator().manual_seed(1))
DATA = [{"x": x, "labels": x.sum()} for x in X]


class Line(lightning.LightningModule):
    """Both trainers can train it."""

    def __init__(self):
        super().__init__()
        self.w = nn.Parameter(torch.zeros(3))

    def forward(self, x, labels):
        return {"loss": ((x @ self.w - labels) ** 2).mean()}

    def training_step(self, batch):
        loss = self(**batch)["loss"]
        self.log("loss", loss, on_step=False, on_epoch=True, batch_size=BATCH)
        return loss

    def validation_step(self, batch):
        self.log("eval_loss", self(**batch)["loss"], batch_size=BATCH)

    def configure_optimizers(self):
        optimiser, schedule = optimisers(self)
        return [optimiser], [{"scheduler": schedule, "interval": "step"}]


def optimisers(model):
    optimiser = torch.optim.SGD(model.parameters(), RATE, momentum=0.5)
    return optimiser, torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.9)


def by_hand(rounds, steps):
    """Each version, and each round's mean loss, beside two idle peers of the same weight."""
    w, velocity, versions, losses = torch.zeros(3), 0, [torch.zeros(3)], []
    for step in range(rounds * steps):
        x = X.split(BATCH)[step % 3]
        error = x @ w - x.sum(1)
        losses.append((error**2).mean().item())
        velocity = 0.5 * velocity + 2 * x.T @ error / BATCH
        w = w - RATE * 0.9**step * velocity
        if (step + 1) % steps == 0:
            w = (w + 2 * versions[-1]) / 3
            versions.append(w)
    return versions, torch.tensor(losses).view(rounds, steps).mean(1).tolist()


def in_lightning(model, epochs, callback, **options):
    class Callback(lightning.Callback):
        def on_train_epoch_end(self, trainer, module):
            callback()

    trainer = lightning.Trainer(
        max_epochs=epochs,
        min_epochs=epochs,
        callbacks=[Callback()],
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        num_sanity_val_steps=0,
        devices=RANKS,
        use_distributed_sampler=False,
    )
    keyfold.lightning.join(trainer, **options)
    trainer.fit(model, DataLoader(DATA, BATCH), DataLoader(DATA, BATCH))


def in_transformers(model, epochs, callback, **options):
    class Callback(transformers.TrainerCallback):
        def on_epoch_end(self, *arguments, **keywords):
            callback()

    class InOrder(transformers.Trainer):
        def get_train_dataloader(self):
            return DataLoader(DATA, BATCH)

    arguments = transformers.TrainingArguments(
        num_train_epochs=epochs,
        per_device_train_batch_size=BATCH,
        per_device_eval_batch_size=BATCH,
        max_grad_norm=0,
        logging_steps=2,
        eval_strategy="epoch",
        save_strategy="no",
        disable_tqdm=True,
        use_cpu=True,
        ddp_backend="gloo" if RANKS > 1 else None,
    )
    data = {"train_dataset": DATA, "eval_dataset": DATA}
    trainer = InOrder(
        model, arguments, callbacks=[Callback()], optimizers=optimisers(model), **data
    )
    keyfold.transformers.join(trainer, **options)
    trainer.train()


both = pytest.mark.parametrize("train", [in_lightning, in_transformers])


def campaign(admin, **terms):
    terms = {"precision": 24, "share_final_model": True, **terms}
    admin.create_campaign("c", Line(), start=True, **terms)
    invitation = admin.invite("c", 3)
    return invitation, idle_peers(invitation, weight=ROWS)


@both
def test_a_trainer_keeps_its_state_reports_its_metrics_and_ends_with_the_campaign(
    admin, train
):
    admin.create_campaign(
        "c",
        Line(),
        start=True,
        rounds=3,
        precision=24,
        share_final_model=True,
        metrics=["loss", "eval_loss"],
    )
    invitation = admin.invite("c", 3)

    def peer(name):
        for round in keyfold.join(invitation=invitation, name=name, weight=ROWS):
            round.report(loss=0, eval_loss=0)

    peers = [background(peer, name) for name in "ab"]
    model, seen = Line(), []
    train(
        model, 50, lambda: seen.append(model.w.detach().clone()), invitation=invitation
    )
    [it.result() for it in peers]

    versions, losses = by_hand(rounds=3, steps=3)
    torch.testing.assert_close(seen, versions[1:], atol=1e-4, rtol=0)
    rounds = admin.rounds("c")
    assert [3 * it.metrics["loss"] for it in rounds] == pytest.approx(losses, rel=1e-3)
    evaluated = [((X @ w - X.sum(1)) ** 2).mean().item() for w in versions[1:3]]
    assert [3 * it.metrics["eval_loss"] for it in rounds[1:]] == pytest.approx(
        evaluated, rel=1e-3
    )

    # A site that comes too late still ends with the final model.
    late = Line()
    train(late, 50, lambda: None, invitation=invitation)
    assert torch.equal(late.w, model.w)


@long_run
@both
def test_a_trainer_under_torchrun_is_one_site(admin, train):
    """Both ranks train on the same batches, so their mean is the gradient of one."""
    invitation, peers = campaign(admin, rounds=3)
    torchrun = "-m torch.distributed.run --standalone --nproc-per-node=2 --local-addr=127.0.0.1"
    subprocess.check_call(
        [sys.executable, *torchrun.split(), __file__, train.__name__, invitation]
    )
    [it.result() for it in peers]
    versions, _ = by_hand(rounds=3, steps=3)
    for rank in (0, 1):
        torch.testing.assert_close(
            torch.load(f"rank-{rank}"), versions[-1], atol=1e-4, rtol=0
        )
    assert len(admin.clients()) == 3


@both
def test_a_round_may_be_some_steps(admin, train):
    (invitation, peers), model = campaign(admin, rounds=4), Line()
    train(model, 50, lambda: None, invitation=invitation, steps=2)
    [it.result() for it in peers]
    torch.testing.assert_close(
        model.w.detach(), by_hand(4, 2)[0][-1], atol=1e-4, rtol=0
    )


@both
def test_a_trainer_that_ends_or_fails_leaves_the_campaign(admin, train, caplog):
    invitation, _ = campaign(admin, rounds=9)
    train(Line(), 1, lambda: None, invitation=invitation)
    assert "The trainer has ended before the campaign" in caplog.text
    assert admin.activity("c").online == 2
    with pytest.raises(ZeroDivisionError) as held:
        train(Line(), 5, lambda: 1 / 0, invitation=invitation)
    assert admin.activity("c").online == 2, held


def test_a_site_is_told_if_it_does_not_end_with_the_campaigns_model(admin, caplog):
    invitation, _ = campaign(admin, rounds=1, share_final_model=False)
    in_lightning(Line(), 5, lambda: None, invitation=invitation)
    assert "still this site's own" in caplog.text


def test_bad_options_are_refused_when_the_line_is_run():
    with pytest.raises(keyfold.SettingError, match="not both"):
        keyfold.lightning.join(None, epochs=1, steps=1)
    with pytest.raises(TypeError, match="invite"):
        keyfold.transformers.join(None, invite="kfj1_")


def test_sigterm_ends_lightning_while_it_waits_for_a_round(admin):
    admin.create_campaign("c", Line(), start=True)
    script = "from test_trainers import *; in_lightning(Line(), 5, print)"
    path = os.pathsep.join([os.path.dirname(__file__), *sys.path])
    environment = {
        **os.environ,
        "PYTHONPATH": path,
        "KEYFOLD_INVITATION": admin.invite("c"),
    }
    with subprocess.Popen([sys.executable, "-c", script], env=environment) as site:
        eventually(lambda: admin.activity("c").online or site.poll())
        assert site.poll() is None
        site.send_signal(signal.SIGTERM)
    assert admin.activity("c").online == 0


def test_no_optional_library_is_imported_until_it_is_used():
    script = """
import sys, keyfold
libraries = {"torch", "flwr", "jax", "keras", "lightning", "transformers", "mlflow", "tensorboardX", "pandas"}
assert not libraries & set(sys.modules)
sys.modules["transformers"] = None
keyfold.transformers
"""
    ended = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=False
    )
    assert "pip install 'keyfold[transformers]'" in ended.stderr.splitlines()[-1]


if __name__ == "__main__":
    model = Line()
    globals()[sys.argv[1]](model, 50, lambda: None, invitation=sys.argv[2])
    torch.save(model.w.detach(), f"rank-{os.environ['RANK']}")
