"""Inputs far past their limits, given to processes whose memory and processor time are capped.

A process that reads such an input whole, or works through it, is killed and fails its test.
"""

import contextlib
import http.client
import json
import re
import select
import socket
import sqlite3
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

import keyfold
import pytest
from conftest import BUILT, ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")

MEMORY, CPU_SECONDS = 768 << 20, 20
ENDLESS = "/dev/zero"
NIL = "00000000-0000-0000-0000-000000000000"


def capped(*command):
    caps = f"ulimit -d {MEMORY >> 10} && ulimit -t {CPU_SECONDS}"
    return ["sh", "-c", f'{caps} && exec "$@"', "sh", *map(str, command)]


def run(*command):
    return subprocess.run(capped(*command), capture_output=True, text=True, check=False)


def python(code):
    """What a program prints, or else the last line of its error."""
    done = run(sys.executable, "-c", code)
    assert done.returncode in (0, 1), done
    return (done.stdout + done.stderr).strip().rpartition("\n")[2]


@pytest.fixture(autouse=True)
def modest_allocator(monkeypatch):
    """Arrow's own reserves a gigabyte that it does not use."""
    monkeypatch.setenv("ARROW_DEFAULT_MEMORY_POOL", "system")


def huge(name):
    """A file of 8 GiB that takes no room on disk. It starts like a checkpoint's index."""
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    with open(name, "wb") as file:
        file.write(b'{"weight_map": {')
        file.truncate(8 << 30)
    Path(name).chmod(0o600)


def test_the_caps_hold():
    assert python(f"open({ENDLESS!r}, 'rb').read()") == "MemoryError"
    limit = python("import resource; print(resource.getrlimit(resource.RLIMIT_CPU)[1])")
    assert int(limit) == CPU_SECONDS


@pytest.mark.parametrize(
    ("file", "line", "mebibytes"),
    [
        ("ledger", "budget show --ledger ledger", 4),
        ("site.key.list", "key list site.key", 1),
        ("pins", "key list site.key --set pins", 64),
        ("config/keyfold/profiles.toml", "status", 16),
        ("ca.pem", "login clinics --url https://localhost:1 --ca-file ca.pem", 16),
        ("ca.pem", "serve --listen 127.0.0.1:0 --identity-provider-ca-file ca.pem", 16),
        ("a.json", "dry-run --model a.json --out mean a.json a.json", 16),
    ],
)
def test_the_command_refuses_a_huge_file(file, line, mebibytes):
    keyfold.keys.show("site.key")
    huge(file)
    done = run(BUILT / "keyfold", *line.split())
    assert done.returncode == 1 and str(mebibytes << 20) in done.stderr, done


def test_an_endless_invitation_is_refused(monkeypatch):
    Path("table.csv").write_text("age\n1\n")
    join = "stats", "join", "table.csv", "--invitation-file", ENDLESS
    done = run(sys.executable, "-m", "keyfold", *join)
    assert done.returncode == 1 and "far too long" in done.stderr, done
    monkeypatch.setenv("KEYFOLD_INVITATION_FILE", ENDLESS)
    done = run(BUILT / "keyfold", "doctor")
    assert done.returncode == 1 and "16777216" in done.stdout + done.stderr, done


def test_a_huge_flower_project_is_refused():
    huge("app/pyproject.toml")
    load = "from keyfold.flower._project import Path, Project; Project(Path('app'), [])"
    assert "at most 1,048,576 bytes" in python(load)


def test_tables_are_refused_or_read_within_the_caps():
    huge("huge.csv")
    # These rows would take 1 GB as lists of cells, and the one row of the next file as much.
    Path("wide.csv").write_text(f"age{',' * 2**18}\n" + f"7{',' * 2**18}\n" * 512)
    Path("tall.csv").write_text("age,note\n7," + f'"\n"{",ab" * 2**18},' * 64 + "\n")
    code = """
from keyfold.stats import _columns, _table
columns = _columns.parse({"age": {"type": "number", "min": 0, "max": 120}})
def read(name):
    try:
        return _table.read(f"{name}.csv", columns)["age"].sum()
    except _table.TableError as error:
        return error
print(*map(read, ["huge", "wide", "tall"]), sep="|")
"""
    too_large, wide, tall = python(code).split("|")
    assert "limit of 1,073,741,824 bytes" in too_large and float(wide) == 7 * 512
    assert "itself over 1,048,576 characters" in tall


def test_work_is_not_quadratic_in_tensors_or_in_blank_lines():
    Path("pins").write_text("ab" * 32 + "\n" * 10**6)
    code = """
from keyfold import _names
from keyfold.stats._private.terms import _identities
campaign = [f"{it}.weight" for it in range(100_000)]
print(len(_names.match(campaign, ["weight"], []).missing), _identities("pins"))
"""
    assert python(code) == "99999 1"


class CappedServer:
    """`keyfold serve` with a study, and a token for each role."""

    def __init__(self):
        flags = "--json", "--tenant=clinics", "--listen=127.0.0.1:0"
        command = capped(BUILT / "keyfold", "serve", *flags)
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE)
        self.address = urlsplit(json.loads(self.process.stdout.readline())["url"])
        self.admin, self.tokens = keyfold.Admin(patience=5), {}
        credentials = {
            "operator": Path("keyfold-data/operator-credential").read_text().strip(),
            "admin": self.admin.create_credential("caps").secret,
        }
        for role, secret in credentials.items():
            self.tokens[role] = self.call("POST", "tokens", {"credential": secret})[
                "token"
            ]
        terms = {"name": "study", "study": {}, "membership": "listed"}
        study = self.call("POST", "campaigns", terms)
        self.tenant, self.study = study["tenant"], study["id"]

    def call(self, method, path, body=None):
        headers = {"content-type": "application/json"}
        if "admin" in self.tokens:
            headers["authorization"] = f"Bearer {self.tokens['admin']}"
        with contextlib.closing(http.client.HTTPConnection(self.address.netloc)) as it:
            it.request(method, f"/v1/{path}", body and json.dumps(body), headers)
            return json.loads(it.getresponse().read() or "{}")

    def pour(self, method, path, token):
        """The status with which it ends a body that would go on for 1 GiB."""
        head = (
            f"{method} {path} HTTP/1.1\r\nhost: here\r\nauthorization: Bearer {token}\r\n"
            "content-type: application/json\r\ntransfer-encoding: chunked\r\n\r\n"
        )
        with socket.create_connection((self.address.hostname, self.address.port)) as it:
            it.sendall(head.encode())
            with contextlib.suppress(ConnectionError):
                for _ in range(2**14):
                    if select.select([it], [], [], 0)[0]:
                        break
                    it.sendall(b"10000\r\n" + b" " * 2**16 + b"\r\n")
            return int(it.recv(12)[-3:])


@pytest.fixture
def service():
    server = CappedServer()
    with server.process:
        yield server
        is_alive = server.process.poll() is None
        server.process.kill()
    assert is_alive


def test_every_json_route_of_an_administrator_ends_an_endless_body(service):
    ids = {"campaign": service.study, "tenant": service.tenant, "identity": "ab" * 32}
    ids |= {"credential": NIL, "session": NIL, "version": "1"}
    routes = json.loads((ROOT / "openapi/keyfold.json").read_text())["paths"]
    others = []
    for template, operations in routes.items():
        for method, operation in operations.items():
            if "application/json" in operation.get("requestBody", {}).get(
                "content", {}
            ):
                path, tokens = template.format(**ids), service.tokens.values()
                if 413 not in [service.pour(method.upper(), path, it) for it in tokens]:
                    others.append(re.sub(".*campaign}/", "", template))
    # Only clients may call these, so they are refused before their body is read.
    assert others == ["absence", "sessions/{session}"]


def test_each_field_is_refused_past_its_limit(service):
    study, vector = f"campaigns/{service.study}", {"type": "whole", "length": 1}
    question = {"request": {}, "vectors": [{"name": "x", **vector}]}
    result = {"title": "ages", "columns": ["age"], "rows": [[1]]}
    privacy = {
        "unit": "record",
        "epsilon": 1,
        "delta": 1e-6,
        "max_rounds": 9,
        "clip": 1,
    }
    provider = {"issuer": "https://id.example", "client_id": "a", "admin_groups": ["a"]}
    many = [{"name": f"x{it}", **vector} for it in range(257)]
    cases = {
        ("POST", f"{study}/questions"): [
            (question | {"request": {"a": "x" * 2**18}}, "262144"),
            (question | {"vectors": many}, "256"),
            (question | {"vectors": [many[0] | {"length": 2**32 - 1}]}, "26214"),
        ],
        ("PUT", f"{study}/results"): [
            (result | {"title": "x" * 201}, "200"),
            (result | {"rows": [[1]] * 20_001}, "20000"),
            (result | {"notes": ["x"] * 21}, "20 texts"),
        ],
        ("POST", "campaigns"): [
            ({"name": "a", "study": {"a": "x" * 2**18}}, "262144"),
            ({"name": "a", "frozen_digest": "a" * 129}, "128"),
            (
                {"name": "a", "privacy": privacy | {"max_rounds": 2**32 - 1}},
                "max_rounds",
            ),
            ({"name": "a", "privacy": privacy | {"epsilon": 1e300}}, "epsilon"),
            (
                {"name": "a", "evaluation": {"metrics": ["auc"], "classes": 2**31}},
                "100",
            ),
        ],
        ("PUT", f"tenants/{service.tenant}/identity-provider"): [
            (provider | {"admin_groups": ["a"] * 101}, "100"),
            (provider | {"client_id": "a" * 1001}, "1000"),
        ],
    }
    for (method, path), bodies in cases.items():
        for body, limit in bodies:
            problem = service.call(method, path, body)
            assert problem.get("status") == 400 and limit in problem["detail"], problem


def test_a_campaign_admits_10000_identities_that_have_not_enrolled(service):
    [catalog] = Path("keyfold-data").glob("*.sqlite")
    with contextlib.closing(sqlite3.connect(catalog)) as database, database:
        rows = ((service.study, f"{it:064}") for it in range(9999))
        database.executemany(
            "INSERT INTO admitted_identities VALUES (?, ?, NULL)", rows
        )
    identities = [keyfold.keys.show(f"{it}.key").split()[0] for it in "ab"]
    path = f"campaigns/{service.study}/identities"
    last, beyond = [
        service.call("PUT", f"{path}/{it}", {"name": "a"}) for it in identities
    ]
    assert last == {} and "admit 10000 identities" in beyond["detail"]


def test_a_page_of_results_has_at_most_20_and_leads_to_the_rest(service):
    path = f"campaigns/{service.study}/results"
    for title in range(21):
        service.call(
            "PUT", path, {"title": str(title), "columns": ["a"], "rows": [[1]]}
        )
    first = service.call("GET", f"{path}?limit=500")
    rest = service.call("GET", f"{path}?limit=500&after={first['next']}")
    assert (len(first["items"]), len(rest["items"]), rest["next"]) == (20, 1, None)
