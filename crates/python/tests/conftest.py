import json
import os
import signal
import subprocess
import threading
import time
from concurrent.futures import Future
from pathlib import Path

import keyfold
import pytest

ROOT = Path(__file__).parents[3]
BUILT = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).absolute() / "debug"
long_run = pytest.mark.skipif(
    not os.environ.get("LONG"), reason="it is in the long run: set LONG=1"
)
# A shell's background job ignores Ctrl-C, and the processes that it starts would too.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """An empty folder, without the settings of whoever runs the tests."""
    for name in [name for name in os.environ if name.startswith("KEYFOLD_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def admin():
    with keyfold.local() as admin:
        yield admin


class Server:
    """`keyfold serve`, with the tenant `clinics` as the current profile."""

    def __init__(self, *flags):
        self.flags, self.url = flags, "http://127.0.0.1:0"
        self.start()
        self.admin = keyfold.Admin(patience=5)
        self.operator_credential = Path("keyfold-data/operator-credential").read_text()

    def start(self):
        listen = f"--listen={self.url.removeprefix('http://')}"
        command = [
            "keyfold",
            "serve",
            "--json",
            "--tenant=clinics",
            listen,
            *self.flags,
        ]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE)
        self.url = json.loads(self.process.stdout.readline())["url"]

    def stop(self):
        with self.process:
            self.process.kill()


@pytest.fixture
def server():
    server = Server()
    yield server
    server.stop()


def background(function, *arguments):
    """A future, whose thread does not keep a failed test waiting."""
    future = Future()

    def run():
        try:
            future.set_result(function(*arguments))
        except BaseException as error:  # noqa: BLE001 - the future raises it
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def eventually(ask):
    while not (answer := ask()):
        time.sleep(0.025)
    return answer


def shift(invitation, name, by=1.0, weight=1):
    """A client that adds `by` to the tensor `w`."""
    for round in keyfold.join(invitation=invitation, name=name, weight=weight):
        round.model["w"] += by


def idle_peers(invitation, weight=1, **options):
    """Starts two clients that send every model back as it came. Returns their futures."""

    def idle(name):
        list(keyfold.join(invitation=invitation, name=name, weight=weight, **options))

    return [background(idle, name) for name in ("lyon", "porto")]
