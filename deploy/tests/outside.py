"""What an operator has beside the chart: stores, an ingress controller and Prometheus."""

import json

from cluster import certificate
from support import SERVICES, run, selects

PASSWORDS = {"database": "pg-5f0c2a9e", "redis": "rd-91be77c3", "bucket": "s3-c40d18aa"}
OPENING_KEY = "7c" * 32


def serve(cluster, name, ports, arguments, files=None, **variables):
    """A pod and its Service, with `files` in /files. `ports` are the Service's and the pod's."""
    spec = {
        "selector": {"outside": name},
        "ports": [{"port": ports[0], "targetPort": ports[1]}],
    }
    cluster.apply("default", "Service", name, spec=spec)
    cluster.apply("default", "ConfigMap", name, data=files or {"empty": ""})
    container = {
        "name": name,
        "image": name,
        "args": arguments.split(),
        "env": [{"name": key, "value": it} for key, it in variables.items()],
        "readinessProbe": {"tcpSocket": {"port": ports[1]}},
        "volumeMounts": [
            {"name": it, "mountPath": f"/{it}"} for it in ["files", "tmp"]
        ],
    }
    volumes = [
        {"name": "files", "configMap": {"name": name}},
        {"name": "tmp", "emptyDir": {}},
    ]
    metadata = {"name": name, "labels": {"outside": name}}
    spec = {
        "containers": [container],
        "volumes": volumes,
        "automountServiceAccountToken": False,
    }
    cluster.apply("default", "Pod", name, metadata=metadata, spec=spec)


def wait_for(*names):
    run("kubectl", "wait", "--for=condition=Ready", "--timeout=2m", "pod", *names)


def start_stores(cluster, namespace):
    """Also gives the namespace the Secrets that values-production.yaml names."""
    cluster.wait_for_namespace("default")
    database, redis, bucket = PASSWORDS.values()
    serve(
        cluster,
        "postgres",
        (5432, 5432),
        "postgres -k /tmp",
        {"password": database},
        POSTGRES_USER="keyfold",
        POSTGRES_PASSWORD_FILE="/files/password",
        PGDATA="/tmp/data",
    )
    serve(cluster, "redis", (6379, 6379), f"redis-server --requirepass {redis}")
    serve(
        cluster,
        "minio",
        (9000, 9000),
        "minio server --address 0.0.0.0:9000 /tmp/data",
        HOME="/tmp",
        MINIO_ROOT_USER="keyfold",
        MINIO_ROOT_PASSWORD=bucket,
        MINIO_BROWSER="off",
        MINIO_UPDATE="off",
    )
    authority, chain, key = certificate(cluster.folder, "entry")
    secrets = {
        "stores": {
            "database": f"postgres://keyfold:{database}@postgres/keyfold?sslpassword={database}",
            "redis": f"redis://:{redis}@redis",
        },
        "roles": {
            service: f"postgres://{service}:{database}-{service}@postgres/keyfold"
            for service in SERVICES
        },
        "bucket": {
            "AWS_ENDPOINT": "http://minio:9000",
            "AWS_ALLOW_HTTP": "true",
            "AWS_ACCESS_KEY_ID": "keyfold",
            "AWS_SECRET_ACCESS_KEY": bucket,
        },
        "opening": {"master-key": OPENING_KEY},
        "authority": {"ca.crt": authority.read_text()},
        "keyfold-tls": {"tls.crt": chain.read_text(), "tls.key": key.read_text()},
    }
    for name, data in secrets.items():
        cluster.apply(namespace, "Secret", name, stringData=data)
    wait_for("postgres", "redis", "minio")
    s3("", "-XPUT", "--retry", "30", "--retry-delay", "1")
    return authority


def s3(path, *flags):
    signed = [
        "--aws-sigv4",
        "aws:amz:us-east-1:s3",
        "-u",
        f"keyfold:{PASSWORDS['bucket']}",
    ]
    unsigned_body = ["-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]
    return run(
        "curl",
        "-fsS",
        *signed,
        *unsigned_body,
        *flags,
        f"http://minio:9000/models{path}",
    )


def start_ingress(cluster, ingress, secret):
    """nginx, with the paths, the limits and the certificate that the Ingress asks for."""
    asked = {
        name.removeprefix("nginx.ingress.kubernetes.io/"): it
        for name, it in ingress["metadata"]["annotations"].items()
    }
    [rule], [tls] = ingress["spec"]["rules"], ingress["spec"]["tls"]
    assert tls["hosts"] == [rule["host"]]
    locations = "".join(
        f"location {it['path']} {{ proxy_pass http://{it['backend']['service']['name']}:8750; }}"
        for it in rule["http"]["paths"]
    )
    folders = "".join(
        f"{it}_temp_path /tmp/{it};"
        for it in ["client_body", "proxy", "fastcgi", "scgi", "uwsgi"]
    )
    configuration = f"""
        daemon off; master_process off; pid /tmp/pid; events {{}}
        http {{
            access_log off; {folders} proxy_http_version 1.1;
            client_max_body_size {asked["proxy-body-size"]};
            proxy_read_timeout {asked["proxy-read-timeout"]};
            proxy_request_buffering {asked["proxy-request-buffering"]};
            proxy_buffering {asked["proxy-buffering"]};
            ssl_certificate /files/tls.crt; ssl_certificate_key /files/tls.key;
            server {{ listen 0.0.0.0:8443 ssl; {locations} }}
        }}"""
    files = {"nginx.conf": configuration, **secret(tls["secretName"])}
    serve(
        cluster,
        rule["host"],
        (443, 8443),
        "nginx -e stderr -c /files/nginx.conf",
        files,
    )
    wait_for(rule["host"])


def start_prometheus(node, monitor):
    """It scrapes what the ServiceMonitor selects."""
    [endpoint] = monitor["spec"]["endpoints"]
    targets = [
        f"{pod.address}:{pod.containers[0].port(port['targetPort'])}"
        for service in node.cluster.all("services")
        if selects(monitor["spec"]["selector"]["matchLabels"], service)
        for port in service["spec"]["ports"]
        if port["name"] == endpoint["port"]
        for pod in node.find(service["spec"]["selector"])
    ]
    job = {
        "job_name": "keyfold",
        "metrics_path": endpoint["path"],
        "static_configs": [{"targets": targets, "labels": {"namespace": "production"}}],
    }
    configuration = {"global": {"scrape_interval": "1s"}, "scrape_configs": [job]}
    flags = "--config.file=/files/it.yml --storage.tsdb.path=/tmp --web.listen-address=0.0.0.0:9090"
    serve(
        node.cluster,
        "prometheus",
        (9090, 9090),
        f"prometheus {flags}",
        {"it.yml": json.dumps(configuration)},
    )
    wait_for("prometheus")
