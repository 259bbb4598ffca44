#!/usr/bin/env python3
"""Compute the test vectors from the manual's pages on the formats and the protocol.

The package `formats` is a second implementation, written for plainness and sharing no
code with the Rust crates. It needs numpy, cryptography, blake3 and kyber-py.
"""

import argparse
import json
import sys
from pathlib import Path

from formats.models import METADATA, describe, model
from formats.primitives import pin
from formats.private import client_vector, private_sum_vector, record_vector
from formats.probes import probe_vector
from formats.rounds import MODEL_FILE
from formats.version_1 import bound_sign_in_vector, enrolment_vector, round_vector
from formats.version_2 import sum_vector, train_vector

VECTORS = Path(__file__).resolve().parents[1] / "crates/protocol/tests/vectors"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="compare; write nothing")
    check = parser.parse_args().check
    file = pin(MODEL_FILE)
    vectors = {
        "enrolment": enrolment_vector(),
        "bound-sign-in": bound_sign_in_vector(),
        "model": {"metadata": METADATA, "tensors": describe(model(0)), "file": file},
        "round-1-lane": round_vector(precision=24, roster=3, holders=2, spares=0),
        "round-2-lanes": round_vector(precision=16, roster=8, holders=7, spares=2),
        "round-4-lanes": round_vector(precision=8, roster=4, holders=4, spares=1),
        "v2-train": train_vector(),
        "v2-sum": sum_vector(void=False),
        "v2-sum-void": sum_vector(void=True),
        "v2-private-train": record_vector(),
        "v2-private-client": client_vector(),
        "v2-private-sum": private_sum_vector(),
        "probes": [probe_vector(1), probe_vector(2)],
    }
    stale = False
    for name, vector in vectors.items():
        path = VECTORS / f"{name}.json"
        text = (json.dumps(vector, indent=1) + "\n").encode()
        if not check:
            path.write_bytes(text)
        elif not path.exists() or path.read_bytes() != text:
            print(f"{path} differs from what this script computes", file=sys.stderr)
            stale = True
    return int(stale)


if __name__ == "__main__":
    sys.exit(main())
