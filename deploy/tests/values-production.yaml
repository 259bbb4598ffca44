# Every feature that needs no GPU, on the stores in outside.yaml.
database: {existingSecret: stores, key: database, rolesSecret: roles}
redis: {existingSecret: stores, key: redis}
blobs: {url: "s3://models/keyfold", existingSecret: bucket}
aggregator: {existingSecret: opening}
ingress: {enabled: true, host: entry}
monitoring: {serviceMonitor: true, prometheusRule: true, grafanaDashboard: true}
defaults:
  env:
    KEYFOLD_CA_FILE: /authority/ca.crt
    KEYFOLD_LOG: keyfold=debug
    KEYFOLD_RATE_LIMIT: 1000000
    OTEL_EXPORTER_OTLP_ENDPOINT: http://127.0.0.1:4318
  volumes: [{name: authority, secret: {secretName: authority}}]
  volumeMounts: [{name: authority, mountPath: /authority}]
