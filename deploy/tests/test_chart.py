"""What the chart renders."""

import itertools
import re

import kubernetes_validate
import pytest
import yaml
from support import (
    CHART,
    HERE,
    PRODUCTION,
    ROOT,
    SERVICES,
    TRIAL,
    helm,
    render,
    run,
    selects,
)

GPU = {
    **PRODUCTION,
    "aggregator": {
        "image": {"tag": "libtorch"},
        "scorers": {"existingClaim": "scorers"},
        "gpu": {"count": 1, "runtimeClassName": "nvidia"},
        "tolerations": [{"key": "nvidia.com/gpu", "operator": "Exists"}],
    },
}
ROUTE = {"enabled": True, "host": "routed", "parentRefs": [{"name": "public"}]}
every_kind = pytest.mark.parametrize(
    "values", [TRIAL, PRODUCTION, GPU], ids=["trial", "production", "gpu"]
)


def component(manifest):
    return manifest["metadata"]["labels"].get("app.kubernetes.io/component")


def of_kind(kind, manifests):
    return {component(it): it for it in manifests if it["kind"] == kind}


def pods(manifests):
    templates = (it.get("spec", {}).get("template", it) for it in manifests)
    return {component(it): it for it in templates if "containers" in it.get("spec", {})}


@every_kind
def test_it_lints_and_fits_the_schemas_of_kubernetes(values):
    helm("lint", "--strict", values=values)
    own = [it for it in render(values) if "coreos" not in it["apiVersion"]]
    for manifest, version in itertools.product(own, ["1.27", "1.37"]):
        kubernetes_validate.validate(manifest, version, strict=True)


def test_each_service_scales_spreads_and_has_a_budget():
    manifests = render(PRODUCTION)
    for service in SERVICES:
        deployment, pod = (
            of_kind("Deployment", manifests)[service],
            pods(manifests)[service],
        )
        scaled = of_kind("HorizontalPodAutoscaler", manifests)[service]["spec"]
        assert scaled["scaleTargetRef"]["name"] == deployment["metadata"]["name"]
        assert "replicas" not in deployment["spec"]
        assert "cpu" in pod["spec"]["containers"][0]["resources"]["requests"]
        budget = of_kind("PodDisruptionBudget", manifests)[service]["spec"]["selector"]
        spread = [
            it["labelSelector"] for it in pod["spec"]["topologySpreadConstraints"]
        ]
        for selector in [budget, *spread]:
            chosen = [
                name
                for name, it in pods(manifests).items()
                if selects(selector["matchLabels"], it)
            ]
            assert chosen == [service]


@pytest.mark.parametrize(
    ("values", "secret"), [(TRIAL, "keyfold-aggregator"), (PRODUCTION, "opening")]
)
def test_only_the_aggregator_is_given_its_master_key(values, secret):
    everyone = pods(render(values))
    assert [name for name, it in everyone.items() if f"'{secret}'" in str(it)] == [
        "aggregator"
    ]
    # With a token, a pod might ask for the Secret.
    assert not any(
        it["spec"]["automountServiceAccountToken"] for it in everyone.values()
    )


@every_kind
def test_it_renders_the_same_each_time_and_holds_no_secret(values):
    manifests = render(values)
    assert manifests == render(values) and not of_kind("Secret", manifests)


@pytest.mark.parametrize("values", [TRIAL, PRODUCTION], ids=["trial", "production"])
def test_only_the_migration_connects_as_the_databases_owner(values):
    def database_urls(pod):
        volumes = pod["spec"].get("volumes", [])
        sources = (
            it for v in volumes for it in v.get("projected", {}).get("sources", [])
        )
        items = (
            it for source in sources for it in source.get("secret", {}).get("items", [])
        )
        return [
            it["key"]
            for it in items
            if it["key"] in [*SERVICES, "database", "database-url"]
        ]

    found = {name: database_urls(pod) for name, pod in pods(render(values)).items()}
    assert len(found.pop("migrate")) == 4
    assert {name: it for name, it in found.items() if it} == {
        it: [it] for it in SERVICES
    }


def test_without_roles_the_services_share_the_owners_url():
    database = {**PRODUCTION["database"], "rolesSecret": None}
    manifests = render({**PRODUCTION, "database": database})
    assert all("'key': 'database'" in str(pods(manifests)[it]) for it in SERVICES)
    assert (
        "helm.sh/hook"
        in of_kind("Job", manifests)["migrate"]["metadata"]["annotations"]
    )


def test_an_ingress_has_the_annotations_of_its_controller_and_the_operators():
    def annotations(**more):
        ingress = {**PRODUCTION["ingress"], "annotations": {"own": "kept"}, **more}
        [found] = of_kind(
            "Ingress", render({**PRODUCTION, "ingress": ingress})
        ).values()
        return found["metadata"]["annotations"]

    assert annotations()["nginx.ingress.kubernetes.io/proxy-body-size"] == "8m"
    assert not [it for it in annotations() if "traefik" in it]
    assert annotations(controller="traefik") == {
        "own": "kept",
        "traefik.ingress.kubernetes.io/router.tls": "true",
    }


def test_values_from_before_there_was_a_route_render_the_same():
    ingress = {**PRODUCTION["ingress"], "controller": None}
    reused = render({**PRODUCTION, "httpRoute": None, "ingress": ingress})
    assert of_kind("Ingress", reused) == of_kind("Ingress", render(PRODUCTION))


def test_a_route_lifts_the_gateways_time_limit_and_is_where_the_test_goes():
    def timeouts(manifests):
        [route] = of_kind("HTTPRoute", manifests).values()
        return [rule.get("timeouts") for rule in route["spec"]["rules"]]

    manifests = render({**PRODUCTION, "ingress": {}, "httpRoute": ROUTE})
    assert timeouts(manifests) == [{"request": "0s"}] * 3
    rounds = pods(manifests)["test"]["spec"]["containers"][1]
    assert "--url=https://routed" in rounds["args"]
    without = render({**TRIAL, "httpRoute": {**ROUTE, "timeout": ""}})
    assert timeouts(without) == [None] * 3


def test_a_gpu_goes_to_the_aggregator_alone():
    everyone = pods(render(GPU))
    assert [name for name, it in everyone.items() if "nvidia" in str(it)] == [
        "aggregator"
    ]
    [container] = everyone["aggregator"]["spec"]["containers"]
    assert container["image"] == "keyfold:libtorch"
    assert container["resources"]["limits"] == {"memory": "8Gi", "nvidia.com/gpu": 1}
    assert {"name": "KEYFOLD_DEVICE", "value": "cuda"} in container["env"]


def test_the_network_policies_open_only_the_ways_that_are_needed():
    elsewhere = [{"podSelector": {"matchLabels": {"app": "another"}}}]
    closed = {"callers": elsewhere, "scrapers": elsewhere}
    manifests = render({**TRIAL, "networkPolicy": closed})
    policies, everyone = of_kind("NetworkPolicy", manifests), pods(manifests)

    def lets(owner, direction, peers, other, port):
        return owner not in policies or any(
            port in [it["port"] for it in rule.get("ports", [{"port": port}])]
            and (
                peers not in rule
                or any(
                    selects(it["podSelector"]["matchLabels"], everyone[other])
                    for it in rule[peers]
                )
            )
            for rule in policies[owner]["spec"][direction]
        )

    ways = {
        (caller, callee, port["containerPort"])
        for caller, callee in itertools.permutations(everyone, 2)
        for port in everyone[callee]["spec"]["containers"][0].get("ports", [])
        if lets(caller, "egress", "to", callee, port["containerPort"])
        and lets(callee, "ingress", "from", caller, port["containerPort"])
    }
    assert ways == {
        *[(it, "postgres", 5432) for it in [*SERVICES, "migrate"]],
        *[(it, "redis", 6379) for it in ["round-coordinator", "aggregator"]],
        *[("gateway", it, 8750) for it in ["key-registry", "round-coordinator"]],
        *[("test", it, 8750) for it in [*SERVICES, "gateway"]],
    }


def test_only_the_registry_may_reach_identity_providers():
    rule = {"to": [{"ipBlock": {"cidr": "192.0.2.7/32"}}], "ports": [{"port": 443}]}
    manifests = render({**TRIAL, "networkPolicy": {"identityProviderEgress": [rule]}})
    policies = of_kind("NetworkPolicy", manifests).items()
    assert [name for name, it in policies if rule in it["spec"]["egress"]] == [
        "key-registry"
    ]


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({}, "or use values-trial.yaml"),
        ({**PRODUCTION, "blobs": {}}, "set blobs.url"),
        ({**PRODUCTION, "redis": {}}, "set redis.existingSecret"),
        ({**PRODUCTION, "ingress": {"enabled": True}}, "set ingress.host"),
        (
            {**PRODUCTION, "keyRegistry": {"existingSecret": "opening"}},
            "name the same Secret",
        ),
        ({**TRIAL, "aggregator": {"replica": 3}}, "replica"),
        ({**TRIAL, "keyRegistry": {"replicas": "two"}}, "replicas"),
        ({**TRIAL, "ingress": {"controller": "trafik"}}, "controller"),
        ({**TRIAL, "httpRoute": {**ROUTE, "host": ""}}, "set httpRoute.host"),
        (
            {**TRIAL, "httpRoute": {**ROUTE, "parentRefs": []}},
            "set httpRoute.parentRefs",
        ),
        ({**TRIAL, "httpRoute": {**ROUTE, "timeout": "2 min"}}, "timeout"),
        ({**TRIAL, "ingres": {"enabled": True}}, "ingres"),
    ],
)
def test_bad_values_are_refused_with_the_cause(values, cause):
    with pytest.raises(AssertionError, match=f"(?s)Error: .*{cause}"):
        render(values)


def test_names_fit_under_the_longest_name_of_a_release():
    manifests = yaml.safe_load_all(helm("template", "r" * 53, values=TRIAL))
    names = [(it["kind"], it["metadata"]["name"]) for it in manifests if it]
    assert len(set(names)) == len(names) and max(len(name) for _, name in names) <= 63


def test_the_chart_has_the_version_of_the_code():
    version = yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"]
    assert run("keyfold", "--version").split()[1] == version


def test_each_alert_fires_when_it_should_and_has_a_runbook():
    path = CHART / "files/alerts.yml"
    run("promtool", "check", "rules", path)
    run("promtool", "test", "rules", HERE / "alerts.yml")
    [rule] = [it for it in render(PRODUCTION) if it["kind"] == "PrometheusRule"]
    assert rule["spec"] == yaml.safe_load(path.read_text())
    names = lambda file: set(re.findall(r"\bKeyfold[A-Z]\w+", file.read_text()))
    assert (
        names(path)
        == names(HERE / "alerts.yml")
        == names(ROOT / "docs/operations/runbooks.md")
    )
