# docs/operations/kubernetes.md is the manual.

# Build it from the Dockerfile, and push it to a registry of yours.
image:
  repository: keyfold
  # The chart's appVersion, if empty.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Each of these Secrets holds the store's URL, with its password.
database:
  existingSecret: ""
  key: url
  # A Secret with a URL for each service's own role, under the keys key-registry, round-coordinator and
  # aggregator. The migration creates the roles that are missing, and is then the only user of the URL above.
  rolesSecret: ""
redis:
  existingSecret: ""
  key: url
blobs:
  # s3://bucket/prefix, gs://... or az://...
  url: ""
  # Optional. Its keys become variables, such as AWS_ACCESS_KEY_ID, of coordinators and aggregators.
  existingSecret: ""

# The three services take the same keys, and each of them any key of `defaults`.
keyRegistry:
  # With the keys master-key and operator-credential. If empty, the chart makes one, once.
  existingSecret: ""
  resources:
    requests: {cpu: 100m, memory: 64Mi}
    limits: {memory: 512Mi}
roundCoordinator:
  # With the key master-key.
  existingSecret: ""
  resources:
    # Parts of uploads wait on disk: 2 GB for each busy campaign.
    requests: {cpu: 500m, memory: 256Mi, ephemeral-storage: 2Gi}
    limits: {memory: 2Gi}
aggregator:
  # With the key master-key, which guards the opening keys.
  existingSecret: ""
  resources:
    # It takes two jobs at once, each of 200 MB and up to four times its model.
    requests: {cpu: "1", memory: 1Gi}
    limits: {memory: 8Gi}
  scorers:
    # A claim with the operator's scorers, which every replica's node can mount. They need the image from deploy/libtorch.Dockerfile.
    existingClaim: ""
  gpu:
    count: 0
    resourceName: nvidia.com/gpu
    runtimeClassName: ""

defaults:
  # Without autoscaling.
  replicas: 2
  autoscaling:
    enabled: true
    minReplicas: 2
    maxReplicas: 6
    # Of the request.
    cpuPercent: 80
  disruptionBudget:
    enabled: true
    maxUnavailable: 1
  # Replicas are spread over each of these, as far as they can be.
  # Add topology.kubernetes.io/zone if all nodes have it: a node that lacks one label is spread by none.
  spreadOver: [kubernetes.io/hostname]
  # Overrides keys of `image`.
  image: {}
  # Any variable in docs/reference/settings.md, as a name and its text.
  env: {}
  # For example, to mount a private authority's certificate. The migration gets these too.
  volumes: []
  volumeMounts: []
  # For workload identity. If that goes through an agent on the node, allow it in `storeEgress`.
  serviceAccountAnnotations: {}
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""
  # An aggregator finishes the sum that it has in hand.
  terminationGracePeriodSeconds: 120

# "[::]" in a cluster with IPv6.
listenAddress: 0.0.0.0

# The way in is either of the next two.

# An HTTPRoute on a Gateway of yours, which holds the certificate. It needs Gateway API 1.2 or later.
httpRoute:
  enabled: false
  host: ""
  # The Gateway's HTTPS listener, as in [{name: public, namespace: gateways, sectionName: https}].
  parentRefs: []
  # For a whole request and its reply. "0s" is no limit: polls are long, and so are large downloads.
  # "" leaves the field out, for a controller that does not support it.
  timeout: 0s
  annotations: {}

ingress:
  enabled: false
  # traefik, or ingress-nginx, which is retired. It chooses the annotations that the chart sets.
  controller: ingress-nginx
  host: ""
  className: ""
  # With the certificate. <release>-tls, if empty.
  tlsSecretName: ""
  # Those of ingress-nginx are left out for traefik.
  # Any other controller needs the same: bodies of 8 MiB, replies after 120 s, and no buffering.
  annotations:
    nginx.ingress.kubernetes.io/proxy-body-size: 8m
    nginx.ingress.kubernetes.io/proxy-read-timeout: "120"
    nginx.ingress.kubernetes.io/proxy-send-timeout: "120"
    nginx.ingress.kubernetes.io/proxy-request-buffering: "off"
    nginx.ingress.kubernetes.io/proxy-buffering: "off"

networkPolicy:
  enabled: true
  # Who may call the registry and the coordinator. Narrow it to the ingress controller or the Gateway.
  callers:
    - namespaceSelector: {}
  # Who may read the metrics.
  scrapers:
    - namespaceSelector: {}
  # Where the services may connect, beside DNS. The registry gets only the database's.
  databaseEgress:
    - ports: [{port: 5432}]
  storeEgress:
    - ports: [{port: 6379}, {port: 6380}, {port: 26379}, {port: 443}]
  # For the registry alone: the identity providers in its KEYFOLD_IDENTITY_PROVIDERS.
  identityProviderEgress: []
  # For all three, such as an OTLP collector.
  extraEgress: []

monitoring:
  # Both need the Prometheus Operator.
  serviceMonitor: false
  prometheusRule: false
  # By which Prometheus finds those two.
  labels: {}
  # A ConfigMap for Grafana's sidecar.
  grafanaDashboard: false

# Postgres, Redis, a volume for the blobs, and one entry point. Not for production: see values-trial.yaml.
trial:
  enabled: false
  postgresImage: postgres:15-bookworm
  redisImage: redis:7.2-bookworm
  nginxImage: nginx:1.28
  storageClassName: ""
  storage: 10Gi
