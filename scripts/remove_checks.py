"""Removes each check from the protocol crate in turn, and lists those that no test misses.

cargo-mutants replaces operators and whole functions. It never deletes the call of a check, or a
refusal whose condition has no operator, so this does. It edits the source in place, and restores it.
"""

import re
import signal
import subprocess
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CRATE = ROOT / "crates/protocol"
#: Each pattern, and what takes its place: a statement that is there only to fail, a refusal, and
#: a named condition in a list.
REMOVALS = [
    (
        r"^( +)(?!let |return |\*|\.|\w+ = )(\w[^;{}\n]*(?:\n +\.[^;{}\n]*)*)\?;$",
        r"\1_ = \2;",
    ),
    (r"^( +)return Err\(([^;]*)\);$", r"\1if false { return Err(\2); }"),
    (r'^( +)\(("[a-z ]+"), [^,\n]*\),$', r"\1(\2, true),"),
]


def mutants(source: str) -> Iterator[tuple[int, str]]:
    """The line of each check outside the tests, and the source without that check."""
    code = source.partition("#[cfg(test)]\nmod tests")[0]
    for pattern, replacement in REMOVALS:
        for it in re.finditer(pattern, code, re.MULTILINE):
            changed = source[: it.start()] + it.expand(replacement) + source[it.end() :]
            yield source.count("\n", 0, it.start()) + 1, changed


def verdict() -> str:
    """Runs the tests that cargo-mutants does."""
    settings = tomllib.loads((CRATE / "mutants.toml").read_text())
    test = ["cargo", "test", "-pkeyfold-protocol", f"--profile={settings['profile']}"]
    test += settings["additional_cargo_args"]

    def status(*command: str) -> int:
        done = subprocess.run(command, cwd=ROOT, capture_output=True, check=False)
        return done.returncode

    if status(*test, "--no-run") != 0:
        return "unviable"
    tested = status("timeout", "60", *test, *settings["additional_cargo_test_args"])
    return {0: "missed", 124: "timeout"}.get(tested, "caught")


def main() -> None:
    # The source is restored on these too.
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, signal.default_int_handler)
    if verdict() != "missed":
        sys.exit("the tests fail even with every check in place")
    verdicts = []
    for path in sorted(CRATE.glob("src/**/*.rs")):
        source = path.read_text()
        for line, changed in mutants(source):
            try:
                path.write_text(changed)
                verdicts.append(verdict())
            finally:
                path.write_text(source)
            print(f"{verdicts[-1]}: {path.relative_to(ROOT)}:{line}", flush=True)
    print(*(f"{verdicts.count(it)} {it}" for it in sorted(set(verdicts))), sep=", ")
    sys.exit("missed" in verdicts)


if __name__ == "__main__":
    main()
