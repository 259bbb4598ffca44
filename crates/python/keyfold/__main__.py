"""The `keyfold` command."""

import signal
import sys

from keyfold import _native


def main() -> None:
    """Runs the command with the arguments in `sys.argv`, and exits with its status."""
    if sys.argv[1:2] == ["stats"]:
        # It is written in Python, on pandas, which the other commands do not need.
        try:
            from keyfold.stats import _command
        except ModuleNotFoundError as error:
            sys.exit(f"error: {error}")
        sys.exit(_command.main(sys.argv[2:]))
    # The command handles Ctrl-C itself, and Python would add a traceback.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(_native.main(sys.argv))


if __name__ == "__main__":
    main()
