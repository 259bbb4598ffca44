"""A production release: two replicas of each service, on S3, behind TLS, and watched."""

import json
import re
import signal
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import keyfold
import numpy as np
import outside
import pytest
import requests
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import (
    ExportTraceServiceRequest,
)
from support import (
    CHART,
    PRODUCTION,
    ROOT,
    SERVICES,
    SKEW,
    eventually,
    helm,
    render,
    run,
    take_part,
)

pytestmark = pytest.mark.timeout(900)
WHERE = ["keyfold", "--namespace=production"]
URL = "https://entry"
# 12 MB, so the model is two parts of a multipart upload.
INITIAL = np.linspace(-1, 1, 3_000_000, dtype="f4")


@pytest.fixture(scope="module")
def spans(node):
    """What an OTLP collector has been sent."""
    spans = []

    class Collector(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            assert self.path == "/v1/traces"
            for sent in ExportTraceServiceRequest.FromString(body).resource_spans:
                for span in (it for scope in sent.scope_spans for it in scope.spans):
                    pairs = [*sent.resource.attributes, *span.attributes]
                    found = {
                        it.key: it.value.string_value or it.value.int_value
                        for it in pairs
                    }
                    ids = span.trace_id, span.span_id, span.parent_span_id
                    found |= dict(zip(["trace", "id", "parent"], ids, strict=True))
                    times = span.start_time_unix_nano, span.end_time_unix_nano
                    spans.append({"name": span.name, "times": times, **found})
            self.send_response_only(200)
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 4318), Collector) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield spans
        server.shutdown()


@pytest.fixture(scope="module")
def release(node, spans, tmp_path_factory):
    """Installed, and with one round played."""
    node.cluster.add_namespace("production")
    authority = outside.start_stores(node.cluster, "production")
    # The Prometheus Operator's kinds are not installed, and no autoscaler runs.
    defaults = {**PRODUCTION["defaults"], "autoscaling": {"enabled": False}}
    values = {**PRODUCTION, "monitoring": {}, "defaults": defaults}
    helm("install", *WHERE, "--wait", "--timeout=3m", values=values)
    labels = lambda it: {
        "app.kubernetes.io/instance": "keyfold",
        "app.kubernetes.io/component": it,
    }
    pods = {service: node.find(labels(service)) for service in SERVICES}
    assert [len(it) for it in pods.values()] == [2, 2, 2]
    secret = pods["aggregator"][0].secret

    kinds = {manifest["kind"]: manifest for manifest in render(PRODUCTION)}
    outside.start_ingress(node.cluster, kinds["Ingress"], secret)
    outside.start_prometheus(node, kinds["ServiceMonitor"])
    eventually(lambda: query("sum(up) == 6"))

    registry = secret("keyfold-key-registry")
    operator = keyfold.Admin(URL, registry["operator-credential"], ca_file=authority)
    tenant = operator.create_tenant("clinics")
    credential = operator.create_credential("tests", tenant=tenant).secret
    admin = keyfold.Admin(URL, credential, ca_file=authority)
    campaign = admin.create_campaign("scans", {"w": INITIAL}, rounds=1, start=True)
    take_part(admin.invite("scans", 3), tmp_path_factory.mktemp("keys"))
    return SimpleNamespace(
        pods=pods,
        everyone=[pod for replicas in pods.values() for pod in replicas],
        admin=admin,
        authority=authority,
        credential=credential,
        ids={"tenant": tenant.id, "campaign": campaign.id},
        secrets=[
            credential,
            outside.OPENING_KEY,
            *registry.values(),
            *outside.PASSWORDS.values(),
        ],
    )


def query(expression):
    reply = requests.get("http://prometheus:9090/api/v1/query", {"query": expression})
    assert reply.status_code != 400, reply.text
    return reply.json()["data"]["result"] if reply.ok else []


def metrics(pod):
    return requests.get(f"http://{pod.address}:9750/metrics").text


def stored(campaign):
    """The ETag of each of its objects."""
    found = re.findall(
        r"<Key>(.*?)</Key>.*?<ETag>&#34;(.*?)&#34;", outside.s3("?list-type=2")
    )
    assert all(key.startswith("keyfold/") for key, _ in found)
    return {key: tag for key, tag in found if campaign in key}


def test_a_round_on_s3_publishes_the_mean_in_a_multipart_upload(release):
    np.testing.assert_allclose(
        release.admin.model("scans")["w"], INITIAL + 0.5, atol=1e-3
    )
    objects = lambda: stored(release.ids["campaign"])
    eventually(lambda: not any("/rounds/" in key for key in objects()))
    # S3 ends the tag of a multipart upload with the number of its parts.
    assert [tag[-2:] for key, tag in objects().items() if "/models/" in key] == [
        "-2",
        "-2",
    ]


def test_deleting_a_campaign_empties_its_part_of_the_bucket(release):
    campaign = release.admin.create_campaign("brief", {"w": INITIAL[:10]})
    assert stored(campaign.id)
    release.admin.delete_campaign(campaign)
    eventually(lambda: not stored(campaign.id))


def test_metrics_count_each_round_once(release):
    published = 'sum(keyfold_rounds_total{outcome="published"})'
    assert eventually(lambda: query(f"{published} > 0"))[0]["value"][1] == "1"
    assert query("sum(keyfold_updates_total)")[0]["value"][1] == "3"


def test_helm_test_plays_rounds_through_the_ingress(release, node):
    run("helm", "test", *WHERE)
    assert "2 published" in node.find({"app.kubernetes.io/component": "test"})[-1].log()


def test_helm_test_fails_on_a_wrong_sum(release, node):
    database = release.everyone[0].secret("stores")["database"]
    run("psql", database, "-c", SKEW)
    with pytest.raises(AssertionError, match="Failed"):
        run("helm", "test", *WHERE)
    run("psql", database, "-c", "DROP FUNCTION skew CASCADE")
    log = node.find({"app.kubernetes.io/component": "test"})[-1].log()
    assert "2 published models are wrong" in log


def test_callers_cannot_add_series_or_read_the_metrics(release):
    def provoke(word):
        for pod in release.everyone:
            for method, path in [
                ("GET", f"/{word}"),
                ("GET", f"/v1/campaigns/{word}"),
                (word, "/"),
            ]:
                requests.request(method, f"http://{pod.address}:8750{path}?{word}")
        return [
            set(re.findall(r"^(keyfold_http\S+)", metrics(it), re.MULTILINE))
            for it in release.pods["key-registry"]
        ], "".join(map(metrics, release.everyone))

    (first, _), (second, text) = provoke("FIRST"), provoke("SECOND")
    assert first == second
    assert not re.search(r"FIRST|SECOND|clinics|scans|[0-9a-f]{8}-[0-9a-f]{4}", text)
    assert requests.get(f"{URL}/metrics", verify=release.authority).status_code == 404


def test_the_manual_and_the_alerts_name_the_metrics_that_there_are(release):
    texts = [metrics(pod) for pod in release.everyone]
    for text in texts:
        run("promtool", "check", "metrics", text=text)
    served = set(re.findall(r"^# TYPE (keyfold_\w+)", "".join(texts), re.MULTILINE))
    manual = (ROOT / "docs/operations/monitoring.md").read_text()
    assert set(re.findall(r"^\| `(keyfold_\w+)", manual, re.MULTILINE)) == served
    assert (
        set(re.findall(r"keyfold_\w+", (CHART / "files/alerts.yml").read_text()))
        <= served
    )


def test_every_grafana_panel_has_data(release):
    panels = json.loads((CHART / "files/grafana.json").read_text())["panels"]
    for target in (target for panel in panels for target in panel["targets"]):
        asked = (
            target["expr"]
            .replace("$namespace", "production")
            .replace("$__rate_interval", "10m")
        )
        series = eventually(lambda asked=asked: query(asked), seconds=20)
        assert (
            set(re.findall(r"{{(\w+)}}", target["legendFormat"]))
            <= series[0]["metric"].keys()
        )


def test_logs_are_json_with_ids_and_without_secrets(release):
    def request_id(given):
        headers = {"X-Request-Id": given}
        reply = requests.get(
            f"{URL}/v1/campaigns", headers=headers, verify=release.authority
        )
        return reply.headers["X-Request-Id"]

    assert request_id("from-the-proxy") == "from-the-proxy"
    assert re.fullmatch("[0-9a-f]{32}", request_id('", "forged": "'))
    logs = {
        name: "".join(it.log() for it in pods) for name, pods in release.pods.items()
    }
    assert not [it for it in release.secrets if it in "".join(logs.values())]
    lines = {
        name: [json.loads(it) for it in log.splitlines()] for name, log in logs.items()
    }

    assert any(
        it.get("request_id") == "from-the-proxy" for it in lines["round-coordinator"]
    )
    of_round = lambda name: [
        it for it in lines[name] if {**release.ids, "round": 1}.items() <= it.items()
    ]
    assert of_round("aggregator")
    assert {"request_id" in it for it in of_round("round-coordinator")} == {True, False}


def test_one_trace_follows_a_round_across_the_services(release, spans):
    of_round = lambda: [
        it
        for it in spans
        if it.get("campaign") == release.ids["campaign"] and str(it.get("round")) == "1"
    ]
    wanted = {("keyfold-round-coordinator", it) for it in ["round", "open", "request"]}
    wanted.add(("keyfold-aggregator", "job"))
    eventually(
        lambda: wanted == {(it["service.name"], it["name"]) for it in of_round()},
        seconds=30,
    )
    [root] = [it for it in of_round() if not it["parent"]]
    assert (root["name"], root["outcome"]) == ("round", "published")
    others = [it for it in spans if it["trace"] == root["trace"] and it is not root]
    assert len(others) == len(of_round()) - 1
    assert {it["parent"] for it in others} == {root["id"]}
    assert all(root["times"][0] <= it["times"][1] for it in others)
    [opening] = [it for it in others if it["name"] == "open"]
    assert root["times"][0] <= opening["times"][0]
    assert not [it for it in release.secrets if it in str(spans)]


@pytest.mark.parametrize(
    ("store", "name", "unaffected"),
    [
        ("redis", "live", ["key-registry"]),
        ("minio", "blobs", ["key-registry"]),
        ("postgres", "catalog", []),
    ],
)
def test_readiness_follows_a_store_that_goes_silent(
    release, node, store, name, unaffected
):
    [frozen] = node.find({"outside": store})
    affected = [
        pod for it in SERVICES if it not in unaffected for pod in release.pods[it]
    ]
    frozen.signal(signal.SIGSTOP)
    try:
        eventually(
            lambda: [it for it in release.everyone if not it.is_ready] == affected
        )
        url = f"http://{affected[0].address}:8750"
        assert name in requests.get(f"{url}/readyz").json()["detail"]
        assert f'keyfold_store_up{{store="{name}"}} 0' in metrics(affected[0])
        assert affected[0].containers[0].passes("livenessProbe")
        with pytest.raises(AssertionError, match=f"out of reach: {name}"):
            run("keyfold", "probe", url)
    finally:
        frozen.signal(signal.SIGCONT)
    eventually(lambda: all(it.is_ready for it in release.everyone))


def test_a_replica_starts_on_the_schema_of_a_later_release(release):
    url = release.everyone[0].secret("stores")["database"]
    later = "INSERT INTO _sqlx_migrations VALUES (999999, 'later', now(), true, '', 0)"
    run("psql", url, "-c", later)
    assert json.loads(
        run("keyfold", "migrate", "--json", KEYFOLD_DATABASE_URL=url)
    ) == {"migrated": True}
