"""Kubernetes' own API server and controllers, on which node.py runs the pods."""

import json
import subprocess

import requests
from support import eventually, run

URL = "https://localhost:6443"
SERVICE_NETWORK = "10.96.0.0/24"
CONTROLLERS = (
    "deployment,disruption,garbagecollector,job,pvc-protection,replicaset,"
    "root-ca-cert-publisher,serviceaccount"
)


def certificate(folder, host):
    """An authority, and the certificate and key that it gives `host`."""
    authority, signer, chain, key = (
        folder / f"{host}-{name}" for name in ["ca.crt", "ca.key", "tls.crt", "tls.key"]
    )
    make = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes"]
    run(*make, "-subj", "/CN=tests", "-out", authority, "-keyout", signer, "-addext", "keyUsage=keyCertSign")  # fmt: skip
    run(
        *make,
        *["-subj", f"/CN={host}", "-out", chain, "-keyout", key],
        *["-CA", authority, "-CAkey", signer],
        *["-addext", f"subjectAltName=DNS:{host}"],
        *["-addext", "basicConstraints=CA:FALSE"],
    )
    return authority, chain, key


class Cluster:
    def __init__(self, folder):
        self.folder, self.processes = folder, []
        self.configuration = folder / "kubeconfig"
        self.authority, chain, key = certificate(folder, "localhost")
        (folder / "tokens").write_text("tests,tests,1,system:masters\n")
        for change in [
            f"set-cluster it --server={URL} --certificate-authority={self.authority}",
            "set-credentials it --token=tests",
            "set-context it --cluster=it --user=it",
            "use-context it",
        ]:
            run("kubectl", "config", *change.split(), KUBECONFIG=self.configuration)

        self.start("etcd", data_dir=folder / "etcd")
        self.start(
            "kube-apiserver",
            etcd_servers="http://localhost:2379",
            advertise_address="10.0.0.1",
            bind_address="127.0.0.1",
            service_cluster_ip_range=SERVICE_NETWORK,
            tls_cert_file=chain,
            tls_private_key_file=key,
            authorization_mode="RBAC",
            token_auth_file=folder / "tokens",
            service_account_issuer=URL,
            service_account_key_file=key,
            service_account_signing_key_file=key,
        )
        eventually(self.is_ready)
        self.start(
            "kube-controller-manager",
            kubeconfig=self.configuration,
            controllers=CONTROLLERS,
            root_ca_file=self.authority,
            leader_elect="false",
            secure_port=0,
        )

    def start(self, program, **flags):
        flags = [f"--{name.replace('_', '-')}={it}" for name, it in flags.items()]
        with open(self.folder / f"{program}.log", "w") as log:
            self.processes.append(subprocess.Popen([program, *flags], stderr=log))

    def stop(self):
        for process in self.processes:
            process.kill()
            process.wait()

    def is_ready(self):
        assert all(it.poll() is None for it in self.processes), f"see {self.folder}"
        try:
            return self.call("GET", "/readyz").ok
        except requests.ConnectionError:
            return False

    def call(self, method, path, body=None):
        headers = {
            "Authorization": "Bearer tests",
            "Content-Type": "application/merge-patch+json",
        }
        return requests.request(
            method, URL + path, json=body, headers=headers, verify=self.authority
        )

    def all(self, kind):
        return self.call("GET", f"/api/v1/{kind}").json()["items"]

    def beside(self, manifest, kind, name):
        """A thing in the same namespace."""
        reply = self.call("GET", f"{home(manifest)}/{kind}/{name}")
        reply.raise_for_status()
        return reply.json()

    def token(self, pod):
        """A token of the pod's account."""
        path = f"{home(pod)}/serviceaccounts/{pod['spec']['serviceAccountName']}/token"
        headers = {"Authorization": "Bearer tests"}
        reply = requests.post(
            URL + path, json={}, headers=headers, verify=self.authority
        )
        return reply.json()["status"]["token"]

    def set_status(self, kind, manifest, status):
        path = f"{home(manifest)}/{kind}/{manifest['metadata']['name']}/status"
        reply = self.call("PATCH", path, {"status": status})
        assert reply.ok or reply.status_code == 404, reply.text

    def add_namespace(self, name):
        """One that admits only pods of the restricted profile."""
        labels = {"pod-security.kubernetes.io/enforce": "restricted"}
        self.apply(name, "Namespace", name, metadata={"name": name, "labels": labels})
        self.wait_for_namespace(name)

    def wait_for_namespace(self, name):
        """It admits no pod until a controller has made its account."""
        for thing in "serviceaccounts/default", "configmaps/kube-root-ca.crt":
            path = f"/api/v1/namespaces/{name}/{thing}"
            eventually(lambda path=path: self.call("GET", path).ok)

    def apply(self, namespace, kind, name, **rest):
        manifest = {
            "apiVersion": "v1",
            "kind": kind,
            "metadata": {"name": name},
            **rest,
        }
        run("kubectl", "apply", "-n", namespace, "-f-", text=json.dumps(manifest))


def home(manifest):
    return f"/api/v1/namespaces/{manifest['metadata']['namespace']}"
