"""A deployment in containers in which every part has a spare, and the ways to break it."""

import os
import secrets
import subprocess
import time
from contextlib import contextmanager

from support import ROOT, SERVICES, eventually, run

NAME = f"keyfold-faults-{os.getpid()}"
SUBNET = "172.29.77"
REPLICAS = [f"{service}-{it}" for service in SERVICES for it in "ab"]
POSTGRES, REDIS = ["postgres-a", "postgres-b"], ["redis-a", "redis-b"]
SENTINELS = [f"sentinel-{it}" for it in "abc"]
EVERYONE = ["gateway", *REPLICAS, *POSTGRES, *REDIS, *SENTINELS]
IMAGES = {
    "KEYFOLD": "keyfold:local",
    "POSTGRES": "postgres:15-bookworm",
    "REDIS": "redis:7.2-bookworm",
    "NGINX": "nginx:1.28",
}
# No commit is acknowledged until the standby has it, so a failover loses none.
START_POSTGRES = """pg_ctl start -w -D /tmp/data -l /tmp/log -o "-c listen_addresses=* -c fsync=off \
    -c synchronous_standby_names=* -c max_wal_size=64MB -c wal_keep_size=64MB" """


def address(part):
    return f"{SUBNET}.{10 + EVERYONE.index(part)}"


def container(part):
    return f"{NAME}-{part}"


def image(kind):
    return os.environ.get(f"{kind}_IMAGE", IMAGES[kind])


def variables(**settings):
    return [f"--env=KEYFOLD_{name}={value}" for name, value in settings.items()]


class Deployment:
    """Its primary stores come first in `postgres` and `redis`."""

    def __init__(self):
        self.postgres, self.redis = POSTGRES[:], REDIS[:]
        self.url = f"http://{address('gateway')}:8750"
        self.credential = secrets.token_hex(32)

    def start(self):
        run(
            "docker", "network", "create", "--internal", f"--subnet={SUBNET}.0/24", NAME
        )
        self.start_postgres()
        self.start_redis()
        self.start_services()

    def stop(self):
        for command in [
            ["rm", "-f", *map(container, EVERYONE)],
            ["network", "rm", NAME],
            ["volume", "rm", NAME],
        ]:
            subprocess.run(["docker", *command], capture_output=True, check=False)

    def run(self, part, *arguments):
        place = [f"--network={NAME}", f"--ip={address(part)}"]
        run(
            "docker",
            "run",
            "-d",
            "--init",
            f"--name={container(part)}",
            *place,
            *arguments,
        )

    def shell(self, part, line):
        return run("docker", "exec", container(part), "sh", "-ec", line).strip()

    def log(self, part):
        command = ["docker", "logs", container(part)]
        return subprocess.check_output(command, stderr=subprocess.STDOUT, text=True)

    def start_postgres(self):
        idle = ["--user=postgres", "--entrypoint=sleep", image("POSTGRES"), "infinity"]
        self.run(POSTGRES[0], "--network-alias=postgres", *idle)
        self.run(POSTGRES[1], *idle)
        self.shell(
            POSTGRES[0],
            f"""initdb -D /tmp/data -U keyfold -A trust -E UTF8 --no-sync
            printf 'host %s all all trust\\n' all replication >> /tmp/data/pg_hba.conf
            {START_POSTGRES}""",
        )
        self.make_standby()

    def make_standby(self):
        primary, standby = self.postgres
        source = f"-h {address(primary)} -U keyfold"
        copy = f"pg_basebackup {source} -D /tmp/data -R -c fast --no-sync --no-manifest"
        self.shell(standby, f"rm -rf /tmp/data; {copy}; {START_POSTGRES}")

    def start_redis(self):
        for part in REDIS:
            self.run(
                part,
                "--entrypoint=redis-server",
                image("REDIS"),
                "--save",
                "",
                "--protected-mode",
                "no",
                "--repl-diskless-sync-delay",
                "0",
                "--dbfilename",
                "unused",
                "--dir",
                "/tmp",
            )
        self.make_replica()
        settings = f"""sentinel monitor main {address(REDIS[0])} 6379 2
            sentinel down-after-milliseconds main 1000
            sentinel failover-timeout main 2000"""
        line = f"echo '{settings}' > /tmp/conf; exec redis-server /tmp/conf --sentinel --protected-mode no"
        for part in SENTINELS:
            self.run(part, "--entrypoint=sh", image("REDIS"), "-c", line)

    def make_replica(self):
        primary, replica = self.redis
        self.shell(
            replica,
            f"until redis-cli replicaof {address(primary)} 6379; do sleep 0.1; done",
        )
        eventually(
            lambda: (
                "link_status:up" in self.shell(replica, "redis-cli info replication")
            )
        )

    def start_services(self):
        url = lambda role: f"postgres://{role}@postgres/postgres"
        roles = {
            f"{it.replace('-', '_').upper()}_DATABASE_URL": url(it) for it in SERVICES
        }
        migration = variables(DATABASE_URL=url("keyfold"), **roles)
        run(
            "docker",
            "run",
            "--rm",
            f"--network={NAME}",
            *migration,
            image("KEYFOLD"),
            "migrate",
        )
        keys = {service: secrets.token_hex(32) for service in SERVICES}
        for part in REPLICAS:
            service = part[:-2]
            settings = variables(
                DATABASE_URL=url(service),
                REDIS_URL=f"redis+sentinel://{','.join(map(address, SENTINELS))}/main",
                BLOB_URL="file:///data",
                MASTER_KEY=keys[service],
                OPERATOR_CREDENTIAL=self.credential,
                LEASE="2s",
                TOKEN_LIFETIME="30s",
            )
            self.run(
                part,
                "--restart=on-failure",
                f"--network-alias={service}",
                f"--volume={NAME}:/data",
                *settings,
                image("KEYFOLD"),
                service,
            )
        # As in docker-compose.yml.
        limits = {
            "keepalive_time": 5,
            "keepalive_intvl": 2,
            "keepalive_probes": 3,
            "retries2": 5,
        }
        self.run(
            "gateway",
            *[f"--sysctl=net.ipv4.tcp_{name}={it}" for name, it in limits.items()],
            f"--volume={ROOT}/deploy/compose/nginx.conf:/nginx.conf:ro",
            *["--entrypoint=nginx", image("NGINX"), "-c", "/nginx.conf"],
        )

    def in_network_of(self, part, *command):
        pid = run("docker", "inspect", "--format={{.State.Pid}}", container(part))
        return run("nsenter", "--net", f"--target={pid.strip()}", *command)

    @contextmanager
    def partition(self, part, others):
        """Drops all that `part` sends to `others`, who hear nothing of why."""

        def routes(verb):
            line = "; ".join(
                f"ip route {verb} blackhole {address(it)}" for it in others
            )
            self.in_network_of(part, "sh", "-ec", line)

        routes("add")
        yield
        routes("del")

    @contextmanager
    def slow_link(self, part):
        """Limits what `part` sends to 16 kB a second, and drops what has queued for a second."""
        limit = ["tbf", "rate", "128kbit", "burst", "4kb", "latency", "1s"]
        # Its name changes each time that the container is connected again.
        device = self.in_network_of(
            part, "ip", "-br", "address", "show", "to", address(part)
        ).split("@")[0]
        self.in_network_of(part, "tc", "qdisc", "add", "dev", device, "root", *limit)
        yield
        self.in_network_of(part, "tc", "qdisc", "del", "dev", device, "root")

    def kill(self, part, seconds):
        run("docker", "kill", container(part))
        time.sleep(seconds)
        run("docker", "start", container(part))

    def fail_postgres_over(self, is_silent):
        """The primary crashes or vanishes, and its name moves to the standby."""
        old, new = self.postgres
        crash = lambda: self.shell(old, "pg_ctl stop -m immediate -D /tmp/data")
        if not is_silent:
            crash()
        run("docker", "network", "disconnect", NAME, container(old))
        self.shell(new, "pg_ctl promote -w -D /tmp/data")
        run("docker", "network", "disconnect", NAME, container(new))
        run(
            "docker",
            "network",
            "connect",
            f"--ip={address(new)}",
            "--alias=postgres",
            NAME,
            container(new),
        )
        if is_silent:
            crash()
            # Longer than the services take to notice. Its address would otherwise answer with a reset.
            time.sleep(12)
        run(
            "docker", "network", "connect", f"--ip={address(old)}", NAME, container(old)
        )
        self.postgres.reverse()
        self.make_standby()

    def fail_redis_over(self, is_split):
        """The primary dies, or is cut off from its sentinels while the services still write to it."""
        old, new = self.redis
        ask = "redis-cli -p 26379 sentinel get-master-addr-by-name main"
        is_promoted = lambda: all(
            address(new) in self.shell(it, ask) for it in SENTINELS
        )
        if is_split:
            with self.partition(old, [new, *SENTINELS]):
                eventually(is_promoted)
        else:
            run("docker", "kill", container(old))
            eventually(is_promoted)
            run("docker", "start", container(old))
        self.redis.reverse()
        self.make_replica()
