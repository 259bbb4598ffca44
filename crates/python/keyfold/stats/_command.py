"""The command `keyfold stats`."""

import argparse
import logging
import sys
from pathlib import Path

from keyfold.errors import KeyfoldError, SettingError
from keyfold.stats._log import DEFAULT_PATH
from keyfold.stats._methods import METHODS
from keyfold.stats._site import DEFAULT_MIN_ROWS, join


def main(arguments: list[str]) -> int:
    """Runs the command with the arguments after `stats`, and gives its exit status."""
    options = vars(_parser().parse_args(arguments))
    del options["command"]
    logging.basicConfig(format="%(message)s", level=logging.INFO)
    try:
        if options.pop("approve", False):
            if not sys.stdin.isatty():
                raise SettingError(
                    "--approve asks on a terminal, and there is none: run it in one"
                )
            options["approve"] = _ask
        if file := options.pop("invitation_file", None):
            options["invitation"] = file.read_text(errors="replace").strip()
        join(**options)
    except (KeyfoldError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    print("The study has ended.", file=sys.stderr)
    return 0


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
    command = parser.add_subparsers(dest="command", required=True).add_parser(
        "join",
        help=summary,
        description=summary,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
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

    add = command.add_argument_group("whom it trusts").add_argument
    add("--pin", metavar="FILE", help="refuse every peer but those in this pin file")
    add("--strict", action="store_true", help="turn on every protection; needs --pin")
    for flag, meaning in {
        "--min-cohort": "refuse a sum over fewer sites (default: 3)",
        "--colluders": "refuse a round built to withstand fewer colluding sites",
        "--min-key-holders": "refuse a round with fewer key holders",
    }.items():
        add(flag, type=int, metavar="N", help=meaning)

    connection = command.add_argument_group("how it connects")
    add = connection.add_mutually_exclusive_group().add_argument
    add("--invitation", metavar="TEXT", help="by default, KEYFOLD_INVITATION")
    add("--invitation-file", type=Path, metavar="FILE", help="a file that holds it")
    add = connection.add_argument
    add("--name", help="what the analyst sees this site as; by default, KEYFOLD_NAME")
    add("--key-file", metavar="FILE", help="this site's keys, created if missing")
    add("--ca-file", metavar="FILE", help="trust these certificate authorities")
    add("--allow-insecure-http", action="store_true", help="allow plain HTTP")
    add(
        "--patience",
        type=float,
        metavar="SECONDS",
        help="how long to repeat a failing request",
    )
    return parser
