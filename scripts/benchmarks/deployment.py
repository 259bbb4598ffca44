"""Throwaway deployments on loopback, and what their processes use."""

import json
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from page import KEYFOLD

NGINX = """
daemon off; worker_processes 2; worker_rlimit_nofile {files}; pid {folder}/nginx.pid;
events {{ worker_connections {files}; }}
http {{
    access_log off; client_body_temp_path {folder}/body; proxy_temp_path {folder}/proxy;
    upstream registry {{ server {registry}; keepalive 64; keepalive_timeout 20s; }}
    upstream coordinator {{ server {coordinator}; keepalive 1024; keepalive_timeout 20s; }}
    server {{
        listen 127.0.0.1:{port} reuseport backlog=4096;
        {tls}
        client_max_body_size 8m;
        proxy_http_version 1.1;
        proxy_set_header Connection "";
        proxy_request_buffering off;
        proxy_buffering off;
        proxy_read_timeout 120s;
        location /v1/campaigns {{ proxy_pass http://coordinator; }}
        location /v1/ {{ proxy_pass http://registry; }}
        location / {{ proxy_pass http://coordinator; }}
    }}
}}
"""


@dataclass
class Deployment:
    folder: Path
    stack: ExitStack
    url: str = ""
    credential: str = ""
    threads: int = 0
    # Where nginx also listens with TLS, if it does.
    tls_port: int = 0
    postgres: int = 0
    # The process of each of Keyfold's services, and of Redis.
    pids: dict[str, int] = field(default_factory=dict)

    def start(self, *command: object, **options: Any) -> "subprocess.Popen[str]":
        process = subprocess.Popen(list(map(str, command)), text=True, **options)
        self.stack.enter_context(process)
        self.stack.callback(process.send_signal, signal.SIGINT)
        return process

    def serve(self, name: str, *arguments: object, **settings: str) -> str:
        """Starts a service, and returns its address."""
        env = {f"KEYFOLD_{key.upper()}": value for key, value in settings.items()}
        env.update(KEYFOLD_LOG="error", RAYON_NUM_THREADS=str(self.threads))
        command = [KEYFOLD, *arguments, "--json", "--listen=127.0.0.1:0"]
        process = self.start(*command, env=env, stdout=subprocess.PIPE)
        self.pids[name] = process.pid
        line = process.stdout.readline() if process.stdout else ""
        return str(json.loads(line)["url"]).removeprefix("http://")

    def memory(self, name: str, line: str = "VmRSS") -> int:
        status = Path(f"/proc/{self.pids[name]}/status").read_text()
        return 1024 * int(status.partition(f"{line}:")[2].split()[0])

    def cpu_seconds(self, name: str) -> float:
        return cpu_seconds(self.pids[name])

    def server_cpu_seconds(self) -> float:
        """Of the services and their stores, without nginx."""
        pids = list(self.pids.values())
        if pid := self.postgres:
            children = Path(f"/proc/{pid}/task/{pid}/children").read_text()
            pids += [pid, *map(int, children.split())]
        return sum(map(cpu_seconds, pids))

    @property
    def authority(self) -> Path:
        return self.folder / "authority.pem"

    def bytes_beside_models(self) -> int:
        total = 0
        for folder, children, files in os.walk(self.folder / "data/blobs"):
            children[:] = [child for child in children if child != "models"]
            for file in files:
                try:
                    total += Path(folder, file).stat().st_size
                except FileNotFoundError:
                    pass
        return total


@contextmanager
def embedded() -> Iterator[Deployment]:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        it = Deployment(Path(folder), stack)
        it.url = "http://" + it.serve("serve", "serve", f"--data-dir={folder}/data")
        it.credential = Path(folder, "data/operator-credential").read_text()
        yield it


@contextmanager
def separate(
    aggregators: int = 1, threads: int = 0, tls: bool = False
) -> Iterator[Deployment]:
    """Three services on Postgres, Redis and a folder, behind nginx.

    Each aggregator has this many threads, or one for each core.
    """
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        it = Deployment(Path(folder), stack, credential=secrets.token_hex(32))
        stores = {
            "database_url": start_postgres(it),
            "redis_url": start_redis(it),
            "blob_url": f"file://{folder}/data/blobs",
            "operator_credential": it.credential,
        }
        keys = [secrets.token_hex(32) for _ in range(3)]
        registry = it.serve("registry", "key-registry", master_key=keys[0], **stores)
        coordinator = it.serve(
            "coordinator", "round-coordinator", master_key=keys[1], **stores
        )
        it.threads = threads
        for number in range(aggregators):
            name = f"aggregator {number + 1}" if number else "aggregator"
            it.serve(name, "aggregator", master_key=keys[2], **stores)
        it.url = start_nginx(it, registry, coordinator, tls)
        yield it


def cpu_seconds(pid: int) -> float:
    try:
        # Linux gives each process a clock, under this number.
        return time.clock_gettime(~pid << 3 | 2)
    except OSError:
        # One of Postgres's workers has just ended.
        return 0


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def program(name: str) -> str:
    # Debian keeps these off the PATH.
    folders = [*Path("/usr/lib/postgresql").glob("*/bin"), "/usr/sbin"]
    path = os.pathsep.join([os.environ["PATH"], *map(str, folders)])
    return shutil.which(name, path=path) or sys.exit(f"install {name} first")


def await_socket(family: socket.AddressFamily, address: str | tuple[str, int]) -> None:
    for _ in range(300):
        with socket.socket(family) as probe:
            if probe.connect_ex(address) == 0:
                return
        time.sleep(0.1)
    sys.exit(f"nothing listens at {address}")


def start_postgres(it: Deployment) -> str:
    # It will not run as root.
    owner: dict[str, Any] = {"user": "postgres", "cwd": "/"} if os.getuid() == 0 else {}
    if owner:
        shutil.chown(it.folder, "postgres")
    data = it.folder / "postgres"
    initdb = [program("initdb"), f"-D{data}", "-Ukeyfold", "-Atrust", "--no-sync"]
    subprocess.run(initdb, check=True, stdout=subprocess.DEVNULL, **owner)
    options = [f"-k{it.folder}", "--listen_addresses=", "--log_min_messages=fatal"]
    it.postgres = it.start(program("postgres"), f"-D{data}", *options, **owner).pid
    while subprocess.run(
        [program("pg_isready"), "-q", f"-h{it.folder}", "-Ukeyfold", "-dpostgres"],
        check=False,
    ).returncode:
        await_socket(socket.AF_UNIX, f"{it.folder}/.s.PGSQL.5432")
    return f"postgres://keyfold@localhost/postgres?host={it.folder}"


def start_redis(it: Deployment) -> str:
    path = f"{it.folder}/redis.sock"
    options = ["--port", 0, "--unixsocket", path, "--save", ""]
    redis = it.start(program("redis-server"), *options, stdout=subprocess.DEVNULL)
    it.pids["redis"] = redis.pid
    await_socket(socket.AF_UNIX, path)
    return f"redis+unix://{path}"


def tls_settings(it: Deployment) -> str:
    """Makes a certificate for localhost, and returns nginx's settings to serve it."""
    it.tls_port, key = free_port(), it.folder / "key.pem"
    names = "-subj /CN=localhost -addext subjectAltName=DNS:localhost"
    command = f"openssl req -x509 -newkey rsa:2048 -nodes {names}".split()
    command += ["-addext", "basicConstraints=CA:FALSE", "-keyout", str(key)]
    subprocess.run([*command, "-out", it.authority], check=True, capture_output=True)
    listen = f"listen 127.0.0.1:{it.tls_port} ssl;"
    return f"{listen} ssl_certificate {it.authority}; ssl_certificate_key {key};"


def start_nginx(it: Deployment, registry: str, coordinator: str, tls: bool) -> str:
    port, settings = free_port(), it.folder / "nginx.conf"
    places = {"registry": registry, "coordinator": coordinator, "folder": it.folder}
    secure = tls_settings(it) if tls else ""
    settings.write_text(NGINX.format(port=port, files=16_000, tls=secure, **places))
    it.start(program("nginx"), "-e", "stderr", "-c", settings)
    await_socket(socket.AF_INET, ("127.0.0.1", port))
    return f"http://127.0.0.1:{port}"
