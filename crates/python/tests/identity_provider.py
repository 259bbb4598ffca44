"""Glewlwyd, a real OpenID Connect provider, behind a TLS proxy that can change its replies."""

import base64
import http.client
import json
import socket
import sqlite3
import ssl
import subprocess
import threading
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import requests
from conftest import BUILT, eventually
from cryptography.hazmat.primitives.asymmetric.padding import PKCS1v15
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import load_pem_private_key

ROOT = BUILT.parent / "glewlwyd/usr"
PASSWORD = "password"  # That of Glewlwyd's first administrator too.
HOP_BY_HOP = {"connection", "content-length", "transfer-encoding", "accept-encoding"}


def encode(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def openssl(folder, arguments):
    command = ["openssl", *arguments.split()]
    return subprocess.check_output(
        command, cwd=folder, text=True, stderr=subprocess.DEVNULL
    )


class Proxy(BaseHTTPRequestHandler):
    def do_GET(self):
        provider, url = self.server.provider, urlsplit(self.path)
        provider.paths.append(url.path)
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        if url.path == "/login.html":
            # In place of Glewlwyd's own page: the person has already given a password.
            target = parse_qs(url.query)["callback_url"][0] + "&g_continue"
            return self.reply(302, [("location", target)], b"")
        headers = {k: v for k, v in self.headers.items() if k.lower() not in HOP_BY_HOP}
        with closing(http.client.HTTPConnection("127.0.0.1", provider.port)) as backend:
            backend.request(self.command, self.path, body, headers)
            reply = backend.getresponse()
            status, headers, body = reply.status, reply.getheaders(), reply.read()
        if change := provider.changes.get(url.path.rsplit("/", 1)[-1]):
            status, headers, body = change(status, headers, body)
        return self.reply(status, headers, body)

    do_POST = do_PUT = do_GET

    def reply(self, status, headers, body):
        self.send_response(status)
        for name, value in headers:
            if name.lower() not in HOP_BY_HOP:
                self.send_header(name, value)
        self.send_header("content-length", len(body))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class Provider:
    def __init__(self, folder):
        # `changes` has a function for the last part of a path, which rewrites its replies.
        self.folder, self.changes, self.paths = folder, {}, []
        self.start_proxy()
        self.start_glewlwyd()
        self.admin, self.key = self.browser("admin"), self.new_key()
        users = self.manage("GET", "mod/user/database").json()
        groups = {"multiple": True, "read": True, "write": True}
        users["parameters"]["data-format"]["groups"] = groups
        self.manage("PUT", "mod/user/database", users)
        self.manage("PUT", "mod/user/database/reset")
        scope = {"name": "openid", "password_required": True, "scheme": {}}
        self.manage("PUT", "scope/openid", scope)

    def start_proxy(self):
        new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
        openssl(self.folder, f"{new} -subj /CN=authority -keyout ca.key -out ca.pem")
        openssl(
            self.folder,
            f"{new} -subj /CN=provider -keyout tls.key -out tls.pem -CA ca.pem -CAkey ca.key "
            "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
        )
        self.authority = str(self.folder / "ca.pem")
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(self.folder / "tls.pem", self.folder / "tls.key")
        self.proxy = ThreadingHTTPServer(("127.0.0.1", 0), Proxy)
        self.proxy.socket = tls.wrap_socket(
            self.proxy.socket, server_side=True, do_handshake_on_connect=False
        )
        self.proxy.provider, self.proxy.handle_error = self, lambda *_: None
        self.url = f"https://127.0.0.1:{self.proxy.server_port}"
        threading.Thread(target=self.proxy.serve_forever, daemon=True).start()

    def start_glewlwyd(self):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        schema = ROOT / "share/dbconfig-common/data/glewlwyd/install/sqlite3"
        with closing(sqlite3.connect(self.folder / "database")) as database:
            database.executescript(schema.read_text())
        modules = ROOT / "lib/glewlwyd"
        (self.folder / "settings").write_text(f"""
            port={self.port} bind_address="127.0.0.1" external_url="{self.url}"
            api_prefix="api" login_url="login.html" hash_algorithm="SHA512"
            log_mode="console" log_level="INFO" cookie_secure=0
            admin_scope="g_admin" profile_scope="g_profile"
            user_module_path="{modules}/user" client_module_path="{modules}/client"
            user_auth_scheme_module_path="{modules}/scheme" plugin_module_path="{modules}/plugin"
            database={{type="sqlite3" path="{self.folder}/database"}}
        """)
        command = [ROOT / "bin/glewlwyd", f"--config-file={self.folder}/settings"]
        self.process = subprocess.Popen(command)

        def is_listening():
            assert self.process.poll() is None
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", self.port)) == 0

        eventually(is_listening)

    def stop(self):
        self.proxy.shutdown()
        self.proxy.server_close()
        with self.process:
            self.process.kill()

    def manage(self, method, path, body=None):
        reply = self.admin.request(method, f"{self.url}/api/{path}", json=body)
        assert reply.ok, (path, reply.status_code, reply.text)
        return reply

    def new_key(self):
        openssl(self.folder, "genrsa -out signing.key 2048")
        public = openssl(self.folder, "rsa -in signing.key -pubout")
        return {"key": (self.folder / "signing.key").read_text(), "cert": public}

    def sign_again(self, token, changes):
        """The token with other claims, as another provider might send. `None` removes a claim."""
        header, claims, _ = token.split(".")
        claims = json.loads(base64.urlsafe_b64decode(claims + "==")) | changes
        claims = {name: value for name, value in claims.items() if value is not None}
        signed = f"{header}.{encode(json.dumps(claims).encode())}"
        key = load_pem_private_key(self.key["key"].encode(), None)
        return f"{signed}.{encode(key.sign(signed.encode(), PKCS1v15(), SHA256()))}"

    def set_issuer(self, name, key, token_seconds=3600):
        """Adds or replaces an issuer, which insists on PKCE. Returns its URL."""
        url = f"{self.url}/api/{name}"
        parameters = {
            **key,
            "iss": url,
            "jwt-type": "rsa",
            "jwt-key-size": "256",
            "jwks-show": True,
            "access-token-duration": token_seconds,
            "refresh-token-duration": 3600,
            "code-duration": 600,
            "auth-type-code-enabled": True,
            "pkce-allowed": True,
            "pkce-required": True,
            "name-claim": "mandatory",
            "allowed-scope": ["openid"],
            "claims": [
                {"name": "groups", "user-property": "groups", "mandatory": True}
            ],
        }
        plugin = {"module": "oidc", "name": name, "parameters": parameters}
        if self.admin.get(f"{self.url}/api/mod/plugin/{name}").ok:
            self.manage("PUT", f"mod/plugin/{name}", plugin)
            self.manage("PUT", f"mod/plugin/{name}/reset")
        else:
            self.manage("POST", "mod/plugin/", plugin)
        return url

    def add_client(self, name, redirect_uris, secret=None):
        client = {
            "client_id": name,
            "redirect_uri": redirect_uris,
            "authorization_type": ["code"],
            "confidential": bool(secret),
        }
        if secret:
            client["password"] = secret
            client["token_endpoint_auth_method"] = ["client_secret_basic"]
        self.manage("POST", "client/", client)

    def add_person(self, user, name, groups):
        person = {"username": user, "name": name, "groups": groups}
        self.manage(
            "POST",
            "user/",
            {**person, "password": PASSWORD, "scope": ["openid", "g_profile"]},
        )

    def browser(self, user, *clients):
        """A session in which `user` has given their password, and their consent to `clients`."""
        session = requests.Session()
        session.verify, session.trust_env = self.authority, False
        login = {"username": user, "password": PASSWORD}
        session.post(f"{self.url}/api/auth/", json=login).raise_for_status()
        for client in clients:
            consent = f"{self.url}/api/auth/grant/{client}"
            session.put(consent, json={"scope": "openid"}).raise_for_status()
        return session

    def authorize(self, user, url):
        """Opens `url` as `user`, and returns the address that the provider sends them back to."""
        session = self.browser(user, *parse_qs(urlsplit(url).query)["client_id"])
        while url.startswith(self.url):
            url = session.get(url, allow_redirects=False).headers["location"]
        return url
