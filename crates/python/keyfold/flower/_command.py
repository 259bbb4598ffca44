"""The command `keyfold flower`."""

import argparse
from pathlib import Path
from typing import Any

from keyfold import _command_line, _extras, flower


def main(arguments: list[str]) -> int:
    """Runs the command with the arguments after `flower`, and gives its exit status."""
    return _command_line.run(_parser(), arguments, _run)


def _run(options: dict[str, Any]) -> str:
    with _extras.needing("flower"):
        from keyfold.flower._export import export
        from keyfold.flower._project import Project, parse_config

    project = Project(options.pop("folder"), options.pop("run_config", []))
    node_config = parse_config("--node-config", options.pop("node_config", []))
    if options.pop("command") == "export":
        file = export(project, options["out"], node_config)
        return f"Wrote {file}. Next: keyfold campaign create -f {file}"
    app = project.client_app()
    flower.join(app, node_config=node_config, run_config=project.run_config, **options)
    return "The campaign has ended."


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="keyfold flower", description="Run a Flower app"
    )
    commands = parser.add_subparsers(dest="command", required=True)

    summary = "Write a campaign file and an initial model, from the app's ServerApp"
    export = _command_line.add_command(commands, "export", summary)
    _add_app_flags(export)
    export.add_argument(
        "--out",
        type=Path,
        metavar="FOLDER",
        default=Path(),
        help="by default, this one",
    )

    summary = "Take part in a campaign with the app's ClientApp, until that ends"
    join = _command_line.add_command(commands, "join", summary)
    _add_app_flags(join)
    join.add_argument(
        "--weight",
        type=int,
        metavar="N",
        help="the number of examples that the app will report, which saves it a round",
    )
    join.add_argument(
        "--weight-key",
        metavar="METRIC",
        help="where the app reports it (default: num-examples)",
    )
    add = _command_line.add_policy_flags(join)
    add(
        "--equal-weights",
        action="store_true",
        help="refuse a round in which sites have weights",
    )
    add(
        "--min-range",
        type=float,
        metavar="SIZE",
        help="refuse a round that clips below this",
    )
    add(
        "--min-precision",
        type=int,
        metavar="BITS",
        help="refuse a round with fewer bits",
    )
    add(
        "--min-protocol",
        type=int,
        metavar="N",
        help="refuse an earlier version of the protocol",
    )
    _command_line.add_privacy_flags(
        join.add_argument_group("in a private campaign").add_argument
    )
    _command_line.add_connection_flags(join)
    return parser


def _add_app_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("folder", type=Path, metavar="APP", help="the folder with its pyproject.toml")
    for flag, meaning in {
        "--run-config": "overrides of its run config, as for `flwr run`",
        "--node-config": "its node config, such as 'partition-id=0 num-partitions=3'",
    }.items():
        add(flag, action="append", metavar="PAIRS", help=meaning)
