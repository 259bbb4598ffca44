"""Builds the files of a release for one target: a wheel, the command, and a bill of materials.

    pip install -r scripts/dist-requirements.txt
    python scripts/dist.py build x86_64-unknown-linux-gnu
    python scripts/dist.py checksums

Both work on the folder `dist` in Cargo's target folder.
"""

import argparse
import hashlib
import os
import shutil
import subprocess
import tempfile
import tomllib
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BUILT = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")
DIST = BUILT / "dist"
# That of Red Hat Enterprise Linux 8 and Debian 10. Zig links against it on any newer system.
GLIBC = "2.28"


def run(*command: str | Path) -> None:
    stripped = {**os.environ, "CARGO_PROFILE_RELEASE_STRIP": "symbols"}
    subprocess.run(command, cwd=ROOT, env=stripped, check=True)


def build_wheel(target: str) -> Path:
    manylinux = ["--zig", "--compatibility", f"manylinux_{GLIBC.replace('.', '_')}"]
    flags = manylinux if "linux" in target else []
    with tempfile.TemporaryDirectory() as folder:
        run(
            "maturin", "build", "--release", "--target", target, "--out", folder, *flags
        )
        [wheel] = Path(folder).glob("*.whl")
        return Path(shutil.copy(wheel, DIST))


def build_command(target: str, name: str) -> None:
    flags = ["--release", "--locked", "--package", "keyfold", "--target"]
    if "linux" in target:
        run("cargo", "zigbuild", *flags, f"{target}.{GLIBC}")
    else:
        run("cargo", "build", *flags, target)
    program, kind = (
        ("keyfold.exe", "zip") if "windows" in target else ("keyfold", "gztar")
    )
    with tempfile.TemporaryDirectory() as folder:
        content = Path(folder, name)
        content.mkdir()
        for file in (BUILT / target / "release" / program, ROOT / "LICENSE"):
            shutil.copy(file, content)
        shutil.make_archive(str(DIST / name), kind, folder, name)


def extract_bill(wheel: Path, name: str) -> None:
    """Copies out the wheel's CycloneDX file. It covers the command too, which the wheel contains."""
    with zipfile.ZipFile(wheel) as archive:
        [bill] = (it for it in archive.namelist() if ".dist-info/sboms/" in it)
        (DIST / f"{name}.cdx.json").write_bytes(archive.read(bill))


def build(target: str) -> None:
    manifest = tomllib.loads((ROOT / "Cargo.toml").read_text(encoding="utf-8"))
    name = f"keyfold-{manifest['workspace']['package']['version']}-{target}"
    DIST.mkdir(parents=True, exist_ok=True)
    extract_bill(build_wheel(target), name)
    build_command(target, name)


def write_checksums() -> None:
    """Writes `SHA256SUMS`, in the form that `sha256sum --check` reads."""
    lines = []
    for path in sorted(it for it in DIST.iterdir() if it.name != "SHA256SUMS"):
        with path.open("rb") as file:
            lines.append(
                f"{hashlib.file_digest(file, 'sha256').hexdigest()}  {path.name}\n"
            )
    (DIST / "SHA256SUMS").write_text("".join(lines), newline="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("build").add_argument("target", help="a target of Rust's")
    commands.add_parser("checksums")
    arguments = parser.parse_args()
    if arguments.command == "build":
        build(arguments.target)
    else:
        write_checksums()
