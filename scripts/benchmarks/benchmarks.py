"""Runs the benchmarks that are named. Start it with scripts/benchmarks/run."""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path

import growth
import round_cost
import scale
import whole_round
from page import ROOT, TARGET

PARTS = ["peers", "kernels", "protocols", "rounds", "scale", "growth"]


def use_built_package() -> None:
    """Lets this process and its children import the Python package that has just been built."""
    package = TARGET / "benchmarks/python/keyfold"
    shutil.copytree(ROOT / "crates/python/keyfold", package, dirs_exist_ok=True)
    shutil.copy(TARGET / "release/lib_native.so", package / "_native.abi3.so")
    sys.path.insert(0, str(package.parent))


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmarks/run")
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; default all")
    parser.add_argument(
        "--gpt2", type=Path, help="model.safetensors of openai-community/gpt2"
    )
    arguments = parser.parse_args()
    parts = arguments.parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    if "scale" in parts and not (arguments.gpt2 and arguments.gpt2.is_file()):
        parser.error("scale needs the file model.safetensors in --gpt2")

    build = ["cargo", "build", "--release", "--locked"]
    subprocess.run([*build, "-pkeyfold", "-pkeyfold-python"], cwd=ROOT, check=True)
    if "peers" in parts:
        round_cost.beside_peers()
    if "kernels" in parts:
        round_cost.by_kernel()
    if "protocols" in parts:
        round_cost.by_protocol()
    if "rounds" in parts:
        use_built_package()
        whole_round.run()
    if "scale" in parts:
        scale.run(arguments.gpt2.resolve())
    if "growth" in parts:
        use_built_package()
        growth.run()


if __name__ == "__main__":
    main()
