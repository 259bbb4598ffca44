"""The command `keyfold stats`."""

import argparse
import sys
from typing import Any

from keyfold import _command_line
from keyfold.errors import SettingError
from keyfold.stats._log import DEFAULT_PATH
from keyfold.stats._methods import METHODS
from keyfold.stats._site import DEFAULT_MIN_ROWS, join


def main(arguments: list[str]) -> int:
    """Runs the command with the arguments after `stats`, and gives its exit status."""
    return _command_line.run(_parser(), arguments, _run)


def _run(options: dict[str, Any]) -> str:
    del options["command"]
    if options.pop("approve", False):
        if not sys.stdin.isatty():
            raise SettingError(
                "--approve asks on a terminal, and there is none: run it in one"
            )
        options["approve"] = _ask
    join(**options)
    return "The study has ended."


def _ask(description: str) -> bool:
    if sys.platform != "win32":
        import termios

        # What was typed before the question appeared is not an answer to it.
        termios.tcflush(sys.stdin, termios.TCIFLUSH)
    print(f"\n{description}\nAnswer it? [y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="keyfold stats", description="Statistics on several sites' tables"
    )
    summary = "Answer a study's questions about a table, until the study ends"
    commands = parser.add_subparsers(dest="command", required=True)
    command = _command_line.add_command(commands, "join", summary)
    command.add_argument("table", metavar="FILE", help="a CSV, Excel or Parquet file")

    policy = command.add_argument_group("what this site answers")
    add = policy.add_argument
    add(
        "--columns",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="only these columns, also in filters and groups",
    )
    add(
        "--questions",
        nargs="+",
        action="extend",
        metavar="KIND",
        help=f"only these of: {', '.join(METHODS)}",
    )
    add(
        "--min-rows",
        type=int,
        metavar="N",
        help=f"do not join with fewer rows (default: {DEFAULT_MIN_ROWS}), unless the study is private",
    )
    add("--approve", action="store_true", help="ask here before each analysis")
    add = policy.add_mutually_exclusive_group().add_argument
    add("--log", metavar="FILE", help=f"the site's log (default: {DEFAULT_PATH})")
    add("--no-log", dest="log", action="store_const", const=None, help="keep no log")

    add = command.add_argument_group("in a private study").add_argument
    add(
        "--patient",
        metavar="COLUMN",
        help="protect the rows that share an id in this column together",
    )
    _command_line.add_privacy_flags(add)
    _command_line.add_policy_flags(command)
    _command_line.add_connection_flags(command)
    return parser
