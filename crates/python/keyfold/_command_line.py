"""What the commands that are written in Python have in common."""

import argparse
import logging
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from keyfold.errors import KeyfoldError


def run(
    parser: argparse.ArgumentParser,
    arguments: list[str],
    action: Callable[[dict[str, Any]], str],
) -> int:
    """Calls `action` with the flags that were given, shows its message, and gives the exit status."""
    options = vars(parser.parse_args(arguments))
    # Only Keyfold's logger, since Flower and MLflow have handlers of their own.
    log = logging.getLogger("keyfold")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        if file := options.pop("invitation_file", None):
            with open(file, errors="replace") as text:
                # Enough for the parser to find a longer one too long.
                options["invitation"] = text.read(2**16).strip()
        print(action(options), file=sys.stderr)
    except (KeyfoldError, OSError, ModuleNotFoundError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def add_command(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    """A subcommand whose flags are absent unless they are given, so that a function's defaults hold."""
    command: argparse.ArgumentParser = commands.add_parser(
        name,
        help=summary,
        description=summary,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    return command


def add_privacy_flags(add: Callable[..., object]) -> None:
    add(
        "--ledger",
        metavar="FILE",
        help="the ledger with this site's privacy budget; by default, KEYFOLD_LEDGER"
        " or one in the configuration folder",
    )
    add(
        "--round-time",
        type=float,
        metavar="SECONDS",
        help="send each answer only after this long, so that its timing shows nothing",
    )


def add_policy_flags(command: argparse.ArgumentParser) -> Callable[..., object]:
    """Returns the function that adds a flag to the same group."""
    add = command.add_argument_group("whom it trusts").add_argument
    add("--pin", metavar="FILE", help="refuse every peer but those in this pin file")
    add("--strict", action="store_true", help="turn on every protection; needs --pin")
    for flag, meaning in {
        "--min-cohort": "refuse a sum over fewer sites (default: 3)",
        "--colluders": "refuse a round built to withstand fewer colluding sites",
        "--min-key-holders": "refuse a round with fewer key holders",
    }.items():
        add(flag, type=int, metavar="N", help=meaning)
    return add


def add_connection_flags(command: argparse.ArgumentParser) -> None:
    connection = command.add_argument_group("how it connects")
    add = connection.add_mutually_exclusive_group().add_argument
    add("--invitation", metavar="TEXT", help="by default, KEYFOLD_INVITATION")
    add("--invitation-file", type=Path, metavar="FILE", help="a file that holds it")
    add = connection.add_argument
    add("--name", help="what the tenant sees this site as; by default, KEYFOLD_NAME")
    add("--key-file", metavar="FILE", help="this site's keys, created if missing")
    add("--ca-file", metavar="FILE", help="trust these certificate authorities")
    add("--allow-insecure-http", action="store_true", help="allow plain HTTP")
    add(
        "--patience",
        type=float,
        metavar="SECONDS",
        help="how long to repeat a failing request",
    )
