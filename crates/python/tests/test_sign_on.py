"""Single sign-on against a real provider, by HTTP, by the command and in the dashboard.

The people are test accounts, named for their roles.
"""

import base64
import json
import os
import re
import shutil
import socket
import subprocess
import time
import uuid
from pathlib import Path
from urllib.parse import parse_qs, urlencode, urlsplit

import keyfold
import pytest
import requests
from conftest import Server, background, eventually
from identity_provider import ROOT, Provider
from playwright.sync_api import expect, sync_playwright
from test_manual import blocks, shell

pytestmark = pytest.mark.skipif(
    not ROOT.exists(),
    reason="it needs Glewlwyd, which scripts/test --all gets on Debian",
)

SECRET = "the-client-secret"
MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def provider(tmp_path_factory):
    provider = Provider(tmp_path_factory.mktemp("provider"))
    provider.issuer = provider.set_issuer("main", provider.key)
    provider.add_person("lead", "Study lead", ["staff", "readers", "leads"])
    provider.add_person("reader", MARKUP, ["readers"])
    provider.add_person("outsider", "Outsider", ["banks-leads"])
    yield provider
    provider.stop()


@pytest.fixture
def flags(provider):
    provider.changes.clear()
    return [
        f"--identity-providers=https://id.example,{provider.url}/api",
        f"--identity-provider-ca-file={provider.authority}",
    ]


@pytest.fixture
def server(flags):
    server = Server(*flags)
    yield server
    server.stop()


@pytest.fixture
def clinics(server, provider):
    return Tenant(server.url, server.operator_credential, provider, "clinics")


def run(*arguments, **variables):
    """Runs the command, and returns its result or its error."""
    done = subprocess.run(
        ["keyfold", "--json", *arguments],
        env=os.environ | variables,
        capture_output=True,
        text=True,
        check=False,
    )
    return done.stderr if done.returncode else json.loads(done.stdout)


def parameter(url, name):
    return parse_qs(urlsplit(url).query)[name][0]


def replace(url, **values):
    query = parse_qs(urlsplit(url).query) | values
    return f"{url.split('?')[0]}?{urlencode(query, doseq=True)}"


def refused(reply, cause, code="sign_on_refused"):
    assert reply.json().get("code") == code, reply.text
    assert cause in reply.json()["detail"], reply.text


class Tenant:
    """A tenant with a client of its own at the provider."""

    def __init__(self, url, operator, provider, name, secret=SECRET):
        self.url, self.provider, self.name, self.secret = url, provider, name, secret
        self.as_operator = {"KEYFOLD_URL": url, "KEYFOLD_CREDENTIAL": operator}
        run("tenant", "create", name, **self.as_operator)
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        dashboard, command = self.manage("show")["redirect_uris"]
        self.redirect_uris = [dashboard, command.replace(":8749", f":{self.port}")]
        self.client = self.add_client()
        assert self.set()["provider"]["client_id"] == self.client

    def add_client(self):
        client = uuid.uuid4().hex
        self.provider.add_client(client, self.redirect_uris, self.secret)
        return client

    def manage(self, *arguments):
        variables = self.as_operator | {"KEYFOLD_OIDC_CLIENT_SECRET": self.secret or ""}
        return run("identity-provider", *arguments, "--tenant", self.name, **variables)

    def set(self, *flags, issuer=None):
        prefix = "" if self.name == "clinics" else f"{self.name}-"
        groups = [f"--admin-group={prefix}leads", f"--viewer-group={prefix}readers"]
        client = [f"--client-id={self.client}", "--scopes=openid"]
        return self.manage(
            "set", issuer or self.provider.issuer, *client, *groups, *flags
        )

    def post(self, path, **body):
        return requests.post(f"{self.url}/v1/{path}", json=body)

    def start(self):
        reply = self.post("sign-ons", tenant=self.name, return_url=f"{self.url}/")
        assert reply.ok, reply.text
        return reply.json()["authorization_url"], reply.json()["ticket"]

    def complete(self, ticket, response_url):
        return self.post(
            "sign-on-completions", ticket=ticket, response_url=response_url
        )

    def sign_on(self, user):
        url, ticket = self.start()
        return self.complete(ticket, self.provider.authorize(user, url))

    def call(self, credential, method, path, **body):
        token = self.post("tokens", credential=credential["secret"])
        if not token.ok:
            return token
        headers = {"authorization": f"Bearer {token.json()['token']}"}
        url = f"{self.url}/v1/{path}"
        return requests.request(method, url, json=body or None, headers=headers)

    def real_tokens(self, url, issuer, client):
        """What `issuer` really gives `client`, for the nonce in `url`."""
        # The example of RFC 7636.
        verifier = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk"
        challenge = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM"
        url = replace(url, client_id=client, code_challenge=challenge)
        back = self.provider.authorize("lead", f"{issuer}/auth?{urlsplit(url).query}")
        form = {
            "grant_type": "authorization_code",
            "code": parameter(back, "code"),
            "redirect_uri": parameter(url, "redirect_uri"),
            "code_verifier": verifier,
        }
        browser = self.provider.browser("lead")
        reply = browser.post(f"{issuer}/token", form, auth=(client, self.secret))
        assert reply.ok, reply.text
        return reply.json()

    def sign_on_with(self, make_tokens):
        """Signs on, while the token endpoint gives what `make_tokens` makes for the sign-on."""
        url, ticket = self.start()
        body = json.dumps(make_tokens(url)).encode()
        self.provider.changes["token"] = lambda status, headers, _: (
            status,
            headers,
            body,
        )
        reply = self.complete(ticket, self.provider.authorize("lead", url))
        self.provider.changes.clear()
        return reply


@pytest.fixture(params=["embedded", "on Postgres"])
def either(request, flags, provider):
    if request.param == "embedded":
        yield request.getfixturevalue("clinics")
        return
    if not (postgres := os.environ.get("TEST_POSTGRES_URL")):
        pytest.skip("it needs Postgres, which scripts/test starts")
    name, operator = f"test_{uuid.uuid4().hex}", uuid.uuid4().hex
    subprocess.check_call(["psql", "-q", postgres, "-c", f"CREATE DATABASE {name}"])
    variables = {
        "KEYFOLD_DATABASE_URL": urlsplit(postgres)._replace(path=f"/{name}").geturl(),
        "KEYFOLD_MASTER_KEY": "a1" * 32,
        "KEYFOLD_OPERATOR_CREDENTIAL": operator,
    }
    command = ["keyfold", "key-registry", "--json", "--listen=127.0.0.1:0", *flags]
    with subprocess.Popen(
        command, env=os.environ | variables, stdout=subprocess.PIPE
    ) as registry:
        try:
            url = json.loads(registry.stdout.readline())["url"]
            yield Tenant(url, operator, provider, "clinics")
        finally:
            registry.kill()


def test_groups_give_roles_and_the_audit_log_names_the_person(either, provider):
    lead, reader = (either.sign_on(user).json() for user in ("lead", "reader"))
    assert [(it["name"], it["role"]) for it in (lead, reader)] == [
        ("Study lead", "admin"),
        (MARKUP, "viewer"),
    ]
    refused(either.sign_on("outsider"), "Outsider is in none of this tenant's groups")
    invitation = {"uses": 1, "lifetime_ms": 60_000}
    assert either.call(reader, "POST", "invitations", **invitation).status_code == 403
    assert either.call(lead, "POST", "invitations", **invitation).status_code == 201

    # A name in the log must not be borrowed, either by a credential's name or by rotating one.
    credentials = f"tenants/{lead['tenant']}/credentials"
    rotation = f"{credentials}/{reader['id']}/rotations"
    reply = either.call(lead, "POST", rotation, overlap_ms=0)
    refused(reply, "cannot be replaced", "invalid_request")
    namesake = either.call(lead, "POST", credentials, name="Study lead").json()
    assert either.call(namesake, "POST", "invitations", **invitation).ok
    assert either.call(namesake, "POST", "sign-outs").ok
    assert either.call(reader, "POST", "sign-outs").ok
    assert either.call(reader, "GET", "audit").status_code == 401

    log = either.call(namesake, "GET", "audit")
    entries = log.json()["items"][-6:]
    assert [(it["action"], it.get("person", {}).get("name")) for it in entries] == [
        ("person.sign_in", "Study lead"),
        ("person.sign_in", MARKUP),
        ("invitation.create", "Study lead"),
        ("credential.create", "Study lead"),
        ("invitation.create", None),
        ("person.sign_out", MARKUP),
    ]
    tokens = either.real_tokens(either.start()[0], provider.issuer, either.client)
    claims = json.loads(
        base64.urlsafe_b64decode(tokens["id_token"].split(".")[1] + "==")
    )
    assert entries[0]["person"] == {
        "name": "Study lead",
        "issuer": provider.issuer,
        "subject": claims["sub"],
    }
    assert SECRET not in log.text + json.dumps(either.manage("show"))


def test_a_sign_in_ends_with_its_lifetime_or_with_its_provider(either, provider):
    lead = either.sign_on("lead").json()
    credentials = f"tenants/{lead['tenant']}/credentials"
    lasting = either.call(lead, "POST", credentials, name="script").json()
    url, ticket = either.start()
    either.set("--lifetime=1s")
    assert either.call(lead, "GET", "audit").status_code == 401
    refused(
        either.complete(ticket, provider.authorize("lead", url)), "has been changed"
    )

    brief = either.sign_on("reader").json()
    eventually(lambda: either.call(brief, "GET", "audit").status_code == 401)
    either.set()
    last = either.sign_on("lead").json()
    listed = {it["id"] for it in either.call(last, "GET", credentials).json()["items"]}
    assert last["id"] in listed and brief["id"] not in listed

    for _ in range(2):
        either.manage("remove")
    assert either.call(last, "GET", "audit").status_code == 401
    log = either.call(lasting, "GET", "audit").json()["items"]
    assert [it["action"] for it in log].count("identity_provider.remove") == 1
    assert [it["person"]["name"] for it in log if it["actor_id"] == brief["id"]] == [
        MARKUP
    ]
    replies = [
        either.post("sign-ons", tenant=name, return_url=either.url)
        for name in ("clinics", "nobody")
    ]
    assert replies[0].status_code == 404 and replies[0].text == replies[1].text


def test_a_token_is_refused_for_its_issuer_audience_nonce_or_signature(
    clinics, provider
):
    def from_(issuer, client):
        return lambda url: clinics.real_tokens(url, issuer, client)

    honest = from_(provider.issuer, clinics.client)
    assert clinics.sign_on_with(honest).status_code == 201
    # It has the same key, so only the issuer is wrong.
    twin = provider.set_issuer("twin", provider.key)
    refused(clinics.sign_on_with(from_(twin, clinics.client)), "Invalid issuer")
    other_client = from_(provider.issuer, clinics.add_client())
    refused(clinics.sign_on_with(other_client), "Invalid audiences")
    url, ticket = clinics.start()
    back = provider.authorize("lead", replace(url, nonce="another"))
    refused(clinics.complete(ticket, back), "Invalid nonce")

    def forged(url, unsigned):
        tokens = honest(url)
        header, claims, signature = tokens["id_token"].split(".")
        if unsigned:
            header = base64.urlsafe_b64encode(b'{"alg": "none"}').decode()
        signature = "" if unsigned else signature[8:16] + signature[8:]
        return tokens | {"id_token": f"{header}.{claims}.{signature}"}

    for unsigned in (False, True):
        reply = clinics.sign_on_with(lambda url, it=unsigned: forged(url, it))
        refused(reply, "Signature verification failed")


def test_a_token_of_several_audiences_must_be_issued_to_keyfold(clinics, provider):
    def sign_on(**changes):
        def changed(url):
            tokens = clinics.real_tokens(url, provider.issuer, clinics.client)
            return tokens | {
                "id_token": provider.sign_again(tokens["id_token"], changes)
            }

        return clinics.sign_on_with(changed)

    both = [clinics.client, "another"]
    assert sign_on(aud=both, azp=clinics.client, updated_at="2020-01-01T00:00:00Z").ok
    for changes in ({"aud": both, "azp": None}, {"azp": "another"}):
        refused(sign_on(**changes), "issued to another client")
    refused(sign_on(groups=None, _claim_names={"groups": "a"}), "too many groups")
    reply = clinics.sign_on_with(lambda _: json.dumps({"access_token": "a-secret"}))
    refused(reply, "malformed reply", "provider_failed")
    assert "a-secret" not in reply.text


def test_the_client_secret_is_kept_only_for_its_own_client(clinics, provider):
    clinics.secret = None
    assert clinics.set()["provider"]["has_client_secret"] and clinics.sign_on("lead").ok
    another = provider.set_issuer("another", provider.key)
    assert not clinics.set(issuer=another)["provider"]["has_client_secret"]
    refused(clinics.sign_on("lead"), "the client's secret")
    assert "the provider's own" in clinics.set(issuer=f"{another}/")


def test_an_expired_token_is_refused(clinics, provider):
    issuer = provider.set_issuer("brief", provider.key, token_seconds=1)
    clinics.set(issuer=issuer)

    def stale(url):
        tokens = clinics.real_tokens(url, issuer, clinics.client)
        time.sleep(2)
        return tokens

    refused(clinics.sign_on_with(stale), "Expired")


def test_a_new_key_works_at_once_and_the_old_one_stops(clinics, provider):
    issuer = provider.set_issuer("rotating", provider.key)
    clinics.set(issuer=issuer)
    assert clinics.sign_on("lead").status_code == 201

    def before_rotation(url):
        tokens = clinics.real_tokens(url, issuer, clinics.client)
        provider.set_issuer("rotating", provider.new_key())
        return tokens

    refused(clinics.sign_on_with(before_rotation), "Signature verification failed")
    assert clinics.sign_on("lead").status_code == 201


def test_another_tenants_person_code_or_ticket_is_of_no_use(server, clinics, provider):
    banks = Tenant(
        server.url, server.operator_credential, provider, "banks", secret=None
    )
    outsider = banks.sign_on("outsider").json()
    refused(clinics.sign_on("outsider"), "none of this tenant's groups")
    refused(banks.sign_on("lead"), "none of this tenant's groups")
    theirs = f"tenants/{clinics.sign_on('lead').json()['tenant']}"
    assert outsider["role"] == "admin"
    assert banks.call(outsider, "GET", theirs).status_code == 404

    # A mix-up: the banks' provider passes the browser on to the clinics', under its own state.
    (url, ticket), (banks_url, banks_ticket) = clinics.start(), banks.start()
    back = provider.authorize("lead", replace(url, state=parameter(banks_url, "state")))
    provider.paths.clear()
    refused(banks.complete(banks_ticket, back), "another sign-on")
    refused(clinics.complete(ticket, back), "another sign-on")
    assert provider.paths == []


def test_a_code_needs_its_own_ticket_and_works_once(clinics, provider):
    (url, ticket), (other_url, other_ticket) = clinics.start(), clinics.start()
    assert parameter(url, "code_challenge_method") == "S256"
    back = provider.authorize("lead", url)
    # With the right state, only PKCE stands between a stolen code and a token.
    stolen = replace(back, state=parameter(other_url, "state"))
    refused(clinics.complete(other_ticket, stolen), "refused the code")
    refused(clinics.complete(ticket[:-4] + "AAAA", back), "not issued here")
    refused(clinics.complete(ticket, replace(back, iss="https://a")), "another sign-on")
    denied = replace(back, error="access_denied", error_description="no\x1b[2J")
    refused(clinics.complete(ticket, denied), "access_denied: no[2J")

    back = provider.authorize("lead", url)
    assert clinics.complete(ticket, back).status_code == 201
    refused(clinics.complete(ticket, back), "refused the code")
    refused(
        clinics.complete(ticket, provider.authorize("reader", url)), "completed before"
    )
    for return_url in ("javascript:alert(1)", f"{clinics.url}/?tenant=x", "/"):
        reply = clinics.post("sign-ons", tenant="clinics", return_url=return_url)
        refused(reply, "return_url", "invalid_request")


def test_a_claim_that_the_token_lacks_is_asked_for(clinics, provider):
    def teams(**claims):
        provider.changes["userinfo"] = lambda status, headers, body: (
            status,
            headers,
            json.dumps(json.loads(body) | claims).encode(),
        )
        return clinics.sign_on("outsider")

    clinics.set("--groups-claim=teams")
    refused(teams(), 'The claim "teams" has []')
    assert teams(teams="readers").json()["role"] == "viewer"
    refused(teams(teams=["leads"], sub="another"), "Invalid subject")


def test_the_registry_reaches_only_what_the_operator_allows(server, clinics, provider):
    outside, document = f"{provider.url}/internal", "openid-configuration"
    provider.paths.clear()
    assert "operator has not allowed" in clinics.set(issuer=outside)

    for field in ("jwks_uri", "token_endpoint", "authorization_endpoint"):
        provider.changes[document] = lambda status, headers, body, field=field: (
            status,
            headers,
            json.dumps(json.loads(body) | {field: outside}).encode(),
        )
        assert "operator has not allowed" in clinics.set()
    provider.changes[document] = lambda *_: (302, [("location", outside)], b"")
    assert "302" in clinics.set()
    provider.changes[document] = lambda *reply: (*reply[:2], b" " * 2**21)
    assert "over the limit" in clinics.set()
    assert "/internal" not in " ".join(provider.paths)

    provider.changes.clear()
    allowed, authority = server.flags
    for server.flags, cause in [
        ([authority], "has not allowed"),
        ([allowed], "certificate"),
    ]:
        server.stop()
        server.start()
        reply = clinics.post("sign-ons", tenant="clinics", return_url=clinics.url)
        refused(reply, cause, "provider_failed")
    stored = b"".join(it.read_bytes() for it in Path("keyfold-data").glob("catalog*"))
    assert clinics.client.encode() in stored and SECRET.encode() not in stored


def login(provider, user, *arguments, paste=False):
    """Runs `keyfold login`, with a browser that either comes back to it or is copied from."""
    command = ["keyfold", "login", "--no-browser", *arguments]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as process:
        url = next(it for it in process.stderr if it.startswith("https://"))
        back = provider.authorize(user, url.strip())
        if not paste:
            assert "waiting" in requests.get(replace(back, state="old")).text
            assert "close this page" in requests.get(back).text
        return "".join(process.communicate(f"oops\n {back[7:]}\n" if paste else ""))


def test_the_command_signs_in_and_out(clinics, provider):
    port = f"--port={clinics.port}"
    assert "name the tenant" in run("login")
    assert "not for single sign-on" in run("login", "clinics", "--profile=local")
    assert "not from `keyfold login`" in run("logout")
    assert "check the name" in run("login", "clinic", port)
    assert "none of this tenant's" in login(provider, "outsider", "clinics", port)

    assert "Signed in as Study lead (admin)" in login(provider, "lead", "clinics", port)
    keyfold.Admin().create_credential("from Python")
    log = subprocess.check_output(["keyfold", "audit", "list"], text=True)
    assert re.search(r"person Study lead \(\w+\) +credential.create", log)
    for _ in range(2):
        assert run("logout") == {"signed_out": "clinics"}
    assert "run `keyfold login`" in run("audit", "list")
    assert "(admin)" in login(provider, "lead")
    replaced = keyfold.Admin()
    assert "(viewer)" in login(provider, "reader", paste=True)
    with pytest.raises(keyfold.KeyfoldError, match="revoked"):
        replaced.campaigns()
    assert run("audit", "list")["items"][-2]["person"]["name"] == MARKUP


def test_the_guide_signs_in_with_a_browser(provider, flags, monkeypatch):
    serve, show, *rest = (text for _, text in blocks("docs/guides/single-sign-on.md"))
    example = "https://id.example/realms/clinics"
    server = Server(*serve.replace(example, provider.issuer).split()[4:], flags[1])
    try:
        provider.add_client("keyfold", re.findall(r"http\S+", shell(show)))
        # The command opens this browser, which hands the address to the test.
        Path("browser").write_text('#!/bin/sh\necho "$1" >part && mv part opened\n')
        Path("browser").chmod(0o755)
        monkeypatch.setenv("BROWSER", str(Path("browser").absolute()))
        script = "".join(rest).replace(example, provider.issuer)
        output = background(shell, script.replace("http://127.0.0.1:8750", server.url))
        eventually(lambda: Path("opened").exists() or output.done() and output.result())
        requests.get(provider.authorize("lead", Path("opened").read_text().strip()))
        assert re.search(r"person Study lead .* person.sign_in", output.result())
    finally:
        server.stop()


def test_the_dashboard_signs_in_and_out(clinics, provider):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        context = browser.new_context(ignore_https_errors=True)
        page, faults = context.new_page(), []
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)

        def sign_on(user, tenant="clinics"):
            cookies = provider.browser(user, clinics.client).cookies.items()
            context.add_cookies(
                [{"name": k, "value": v, "url": provider.url} for k, v in cookies]
            )
            page.get_by_label("Organisation").fill(f" {tenant} ")
            page.keyboard.press("Enter")

        def sees(text):
            expect(page.get_by_text(text).first).to_be_visible(timeout=60_000)

        # A link with somebody else's code must not sign its reader in as them.
        page.goto(provider.authorize("lead", clinics.start()[0]))
        sees("not started in this tab")
        sign_on("lead", "clinic")
        sees("check the name")
        sign_on("outsider")
        sees("Outsider is in none of this tenant's groups")
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=Path(folder, "sign-on.png"))

        page.goto(f"{clinics.url}/#/audit")
        page.reload()
        sign_on("reader")
        sees(f"{MARKUP} · clinics")
        expect(page.get_by_role("cell", name=MARKUP)).to_be_visible()
        assert page.url == f"{clinics.url}/#/audit"
        secret = page.evaluate("sessionStorage.getItem('keyfold-credential')")
        assert clinics.post("tokens", credential=secret).ok
        page.get_by_role("button", name="Sign out").click()
        expect(page.get_by_label("Organisation")).to_have_value("clinics")
        assert clinics.post("tokens", credential=secret).status_code == 401
        assert not faults
