"""Training and evaluation with differential privacy for each record.

    keyfold.private.train(model, data, loss)

`train` takes a PyTorch module. With any other library, `join` yields each step of DP-SGD, and takes the
gradients of single units. A campaign whose unit is `client` needs neither: use `keyfold.join`.
"""

from keyfold.private._evaluate import evaluate
from keyfold.private._steps import Step, Steps, join
from keyfold.private._train import train

__all__ = ["Step", "Steps", "evaluate", "join", "train"]
