"""The `keyfold` command."""

import signal
import sys
from importlib import import_module

from keyfold import _native

#: The commands that need Python's libraries, each with the package that has it.
_IN_PYTHON = {"flower": "flower", "follow": "tracking", "stats": "stats"}


def main() -> None:
    """Runs the command with the arguments in `sys.argv`, and exits with its status."""
    if package := _IN_PYTHON.get("".join(sys.argv[1:2])):
        try:
            command = import_module(f"keyfold.{package}._command")
        except ModuleNotFoundError as error:
            sys.exit(f"error: {error}")
        sys.exit(command.main(sys.argv[2:]))
    # The command handles Ctrl-C itself, and Python would add a traceback.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(_native.main(sys.argv))


if __name__ == "__main__":
    main()
