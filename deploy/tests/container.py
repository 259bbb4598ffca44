"""A container without an engine: this machine's program, in a sandbox with the pod's volumes."""

import os
import re
import shutil
import signal
import socket
import subprocess
from contextlib import suppress
from pathlib import Path

import psutil
import requests
from support import BUILT, HERE

PATH = ":".join(
    [
        *map(str, Path("/usr/lib/postgresql").glob("*/bin")),
        f"{BUILT}/tools/sbin",
        os.environ["PATH"],
    ]
)
SYSTEM = [
    "/usr",
    "/bin",
    "/sbin",
    "/lib",
    "/lib64",
    "/etc",
    "/proc",
    "/sys",
    BUILT,
    # It may be a link to the tools of another checkout.
    (BUILT / "tools").resolve(),
    HERE,
]
# For each image, what comes before a container's arguments, and what after.
IMAGES = {
    "keyfold": ([BUILT / "debug/keyfold"], []),
    "postgres": ([HERE / "postgres-entrypoint"], ["-h", "0.0.0.0"]),
    "redis": ([], ["--bind", "0.0.0.0"]),
}
FALSE_STARTS = 3


class Container:
    def __init__(self, pod, spec):
        self.pod, self.spec, self.log = pod, spec, pod.folder / f"{spec['name']}.log"
        self.was_ready, self.false_starts = False, 0
        self.start()

    def start(self):
        self.lacked_a_store = self.pod.lacks_a_store()
        before, after = IMAGES.get(self.spec["image"].split(":")[0], ([], []))
        command = [
            *self.spec.get("command", before),
            *self.spec.get("args", []),
            *after,
        ]
        with open(self.log, "a") as log:
            self.process = subprocess.Popen(
                self.sandbox(command), env=self.environment(), stdout=log, stderr=log
            )

    def sandbox(self, command):
        user = self.pod.spec.get("securityContext", {}).get("runAsUser", 999)
        users = self.pod.folder / "passwd"
        users.write_text(f"pod:x:{user}:{user}::/:/bin/sh\n")
        words = [shutil.which("bwrap"), "--unshare-user", "--uid", user]
        words += ["--cap-drop", "ALL", "--dev", "/dev"]
        mounts = [("--ro-bind-try", folder, folder) for folder in SYSTEM]
        mounts.append(("--ro-bind", users, "/etc/passwd"))
        for mount in self.spec.get("volumeMounts", []):
            how = "--ro-bind" if mount.get("readOnly") else "--bind"
            mounts.append((how, self.pod.volumes[mount["name"]], mount["mountPath"]))
        # Outer folders first: the pod's /tmp would hide a checkout under the system's.
        for mount in sorted(mounts, key=lambda it: len(Path(it[2]).parts)):
            words += mount
        if self.spec.get("securityContext", {}).get("readOnlyRootFilesystem"):
            words += ["--remount-ro", "/"]
        return [self.pod.localise(str(word)) for word in [*words, *command]]

    def environment(self):
        variables = {
            "PATH": PATH,
            "KUBERNETES_SERVICE_HOST": "localhost",
            "KUBERNETES_SERVICE_PORT": "6443",
        }
        for source in self.spec.get("envFrom", []):
            variables |= self.pod.secret(source["secretRef"]["name"])
        for it in self.spec.get("env", []):
            if key := it.get("valueFrom", {}).get("secretKeyRef"):
                variables[it["name"]] = self.pod.secret(key["name"])[key["key"]]
            else:
                variables[it["name"]] = self.pod.localise(it["value"])
        return variables

    def port(self, port):
        named = {
            it.get("name"): it["containerPort"] for it in self.spec.get("ports", [])
        }
        return named[port] if isinstance(port, str) else port

    def passes(self, kind):
        probe = self.spec.get(kind, {})
        try:
            if get := probe.get("httpGet"):
                url = f"http://{self.pod.address}:{self.port(get['port'])}{get['path']}"
                return requests.get(url, timeout=probe["timeoutSeconds"]).ok
            if tcp := probe.get("tcpSocket"):
                socket.create_connection(
                    (self.pod.address, self.port(tcp["port"]))
                ).close()
        except OSError:
            return False
        return True

    def is_ready(self):
        probes = ["startupProbe", "livenessProbe", "readinessProbe"]
        is_ready = self.process.poll() is None and all(map(self.passes, probes))
        # Without a probe, a container is ready in the moment before it fails.
        self.was_ready |= is_ready and any(it in self.spec for it in probes)
        return is_ready

    def restart(self):
        """Starts it again, unless it keeps ending before it is ready, with no store to blame."""
        # A service's role does not exist, or has no rights, until the migration has run.
        awaits_role = re.search(
            "password authentication|role .* does not exist|permission denied",
            self.log.read_text()[-500:],
        )
        self.false_starts += not (self.was_ready or self.lacked_a_store or awaits_role)
        if self.false_starts == FALSE_STARTS:
            raise RuntimeError(f"{self.spec['name']} ended {FALSE_STARTS} times")
        self.start()

    def check_sandbox(self):
        """Raises if the program could not even be run, which a job would only try again."""
        if self.process.poll() and self.log.read_text().startswith("bwrap: "):
            raise RuntimeError(f"{self.spec['name']} could not be run")

    def signal(self, number):
        """Sends it to the program, and to its children."""
        with suppress(psutil.NoSuchProcess):
            for process in psutil.Process(self.process.pid).children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    process.send_signal(number)

    def stop(self):
        if hook := self.spec.get("lifecycle", {}).get("preStop"):
            subprocess.check_call(
                self.sandbox(hook["exec"]["command"]), env=self.environment()
            )
        self.signal(signal.SIGTERM)
        self.process.wait(self.pod.spec["terminationGracePeriodSeconds"])
