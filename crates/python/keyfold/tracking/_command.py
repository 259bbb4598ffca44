"""The command `keyfold follow`."""

import argparse
from typing import Any

from keyfold import _command_line, tracking
from keyfold._admin import Admin


def main(arguments: list[str]) -> int:
    """Runs the command with the arguments after `follow`, and gives its exit status."""
    return _command_line.run(_parser(), arguments, _run)


def _run(options: dict[str, Any]) -> str:
    tracking.follow(Admin(profile=options.pop("profile")), **options)
    return "The campaign has ended."


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="keyfold follow",
        description="Copy a campaign's metrics and models to MLflow or TensorBoard, until it ends",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("campaign", help="its name or id")
    add(
        "--mlflow",
        metavar="EXPERIMENT",
        help="log to this experiment, at MLFLOW_TRACKING_URI",
    )
    add("--tensorboard", metavar="FOLDER", help="write a run into this log folder")
    add(
        "--models",
        choices=["last", "all", "none"],
        default="last",
        help="the versions to log (default: last)",
    )
    add("--profile", help="by default, the deployment that the other commands use")
    return parser
