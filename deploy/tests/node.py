"""Stands in for the kubelet, the Services' proxy and DNS. Each pod has a loopback address."""

import fcntl
import os
import random
import signal
import socket
import socketserver
import struct
import threading
from base64 import b64decode
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from ipaddress import ip_network
from pathlib import Path

from cluster import SERVICE_NETWORK, home
from container import Container
from support import FAILED_PODS, selects

TICK = 0.3


class Pod:
    def __init__(self, node, manifest, address):
        self.cluster, self.manifest, self.spec = (
            node.cluster,
            manifest,
            manifest["spec"],
        )
        self.node = node
        self.address, self.name = address, manifest["metadata"]["name"]
        self.folder = node.folder / f"{self.name}-{address}"
        self.folder.mkdir()
        self.is_ready, self.deleted = False, threading.Event()
        self.volumes, self.containers = {}, []

    def lacks_a_store(self):
        """A trial's services exit until its Postgres and its Redis are up."""
        stores = [
            self.node.find(it["spec"]["selector"])
            for it in self.cluster.all("services")
            if home(it) == home(self.manifest)
            and it["metadata"]["name"].endswith(("-postgres", "-redis"))
        ]
        is_a_store = any(self in pods for pods in stores)
        return not is_a_store and not all(
            any(it.is_ready for it in pods) for pods in stores
        )

    def localise(self, text):
        """The pods share one network, so none may listen on all of it."""
        return text.replace("0.0.0.0", self.address)

    def secret(self, name):
        data = self.cluster.beside(self.manifest, "secrets", name)["data"]
        return {key: b64decode(value).decode() for key, value in data.items()}

    def volume(self, volume):
        folder = self.folder / volume["name"]
        if claim := volume.get("persistentVolumeClaim"):
            folder = self.folder.with_name(claim["claimName"])
        folder.mkdir(exist_ok=True)
        for source in volume.get("projected", {}).get("sources", [volume]):
            if it := source.get("secret"):
                data = self.secret(it.get("name") or it["secretName"])
            elif it := source.get("configMap"):
                data = self.cluster.beside(self.manifest, "configmaps", it["name"])[
                    "data"
                ]
            else:
                if it := source.get("serviceAccountToken"):
                    (folder / it["path"]).write_text(self.cluster.token(self.manifest))
                continue
            for item in it.get("items", [{"key": key, "path": key} for key in data]):
                (folder / item["path"]).write_text(self.localise(data[item["key"]]))
        return folder

    def live(self):
        try:
            self.volumes = {
                it["name"]: self.volume(it) for it in self.spec.get("volumes", [])
            }
            self.containers = [Container(self, it) for it in self.spec["containers"]]
            self.follow()
        except (OSError, KeyError, RuntimeError) as error:
            if not self.deleted.is_set():
                FAILED_PODS.append(
                    f"The pod {self.name} did not start: {error!r}\n{self.log()}"
                )
        self.is_ready = False
        for container in self.containers:
            container.stop()

    def follow(self):
        reported = None
        while not self.deleted.wait(TICK):
            status = self.look()
            if status != reported:
                self.cluster.set_status("pods", self.manifest, reported := status)

    def look(self):
        for container in self.containers:
            container.check_sandbox()
            if (
                self.spec["restartPolicy"] == "Always"
                and container.process.poll() is not None
            ):
                container.restart()
        self.is_ready = all(container.is_ready() for container in self.containers)
        phase = "Running"
        if self.spec["restartPolicy"] == "Never" and None not in self.exits():
            phase = "Failed" if any(self.exits()) else "Succeeded"
        ready = {"type": "Ready", "status": str(self.is_ready)}
        return {"phase": phase, "conditions": [ready]}

    def exits(self):
        return [container.process.poll() for container in self.containers]

    def log(self):
        return "".join(container.log.read_text() for container in self.containers)

    def signal(self, number):
        for container in self.containers:
            container.signal(number)


class Node:
    def __init__(self, cluster):
        self.cluster, self.folder = cluster, cluster.folder
        self.pods, self.services, self.stopped = {}, {}, threading.Event()
        make_local(SERVICE_NETWORK)
        self.threads = ThreadPoolExecutor(max_workers=200)
        self.tasks = [self.threads.submit(self.watch)]

    def watch(self):
        while not self.stopped.wait(TICK):
            pods = {it["metadata"]["uid"]: it for it in self.cluster.all("pods")}
            for service in self.cluster.all("services"):
                self.add_service(service)
            for claim in self.cluster.all("persistentvolumeclaims"):
                if claim["status"]["phase"] == "Pending":
                    self.cluster.set_status(
                        "persistentvolumeclaims", claim, {"phase": "Bound"}
                    )
            for uid in self.pods.keys() - pods:
                self.pods[uid].deleted.set()
            for uid in pods.keys() - self.pods:
                self.pods[uid] = Pod(self, pods[uid], f"127.0.1.{len(self.pods) + 1}")
                self.tasks.append(self.threads.submit(self.pods[uid].live))

    def add_service(self, service):
        name = service["metadata"]["name"]
        if name in self.services or "selector" not in service["spec"]:
            return
        self.services[name] = address = service["spec"]["clusterIP"]
        with Path(os.environ["HOSTS_FILE"]).open("a") as hosts:
            hosts.write(f"{address} {name}\n")
        for port in service["spec"]["ports"]:

            def handle(caller, *_, port=port):
                if pods := [
                    it for it in self.find(service["spec"]["selector"]) if it.is_ready
                ]:
                    pod = random.choice(pods)
                    relay(
                        caller,
                        (pod.address, pod.containers[0].port(port["targetPort"])),
                    )

            proxy = socketserver.ThreadingTCPServer((address, port["port"]), handle)
            proxy.daemon_threads = True
            threading.Thread(target=proxy.serve_forever, daemon=True).start()

    def find(self, labels):
        """Pods past and present."""
        return [it for it in list(self.pods.values()) if selects(labels, it.manifest)]

    def stop(self):
        self.stopped.set()
        self.tasks[0].exception()
        for pod in self.pods.values():
            pod.deleted.set()
            pod.signal(signal.SIGKILL)
        for task in self.tasks:
            task.result()


def make_local(network):
    """Adds the network to the sandbox's loopback interface, so that Services have their own addresses."""
    set_address, set_mask = 0x8916, 0x891C
    network = ip_network(network)
    with socket.socket() as control:
        for request, address in (set_address, network[1]), (set_mask, network.netmask):
            ifreq = struct.pack("16sH2x4s16x", b"lo:1", socket.AF_INET, address.packed)
            fcntl.ioctl(control, request, ifreq)


def relay(caller, target):
    def copy(source, sink):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_WR)

    with suppress(OSError), socket.create_connection(target) as callee:
        for side in caller, callee:
            side.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        threading.Thread(target=copy, args=(caller, callee), daemon=True).start()
        copy(callee, caller)
