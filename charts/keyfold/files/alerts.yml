# docs/operations/runbooks.md says what to do about each.
groups:
  - name: keyfold
    rules:
      - alert: KeyfoldServiceMissing
        expr: >-
          absent(keyfold_build_info{component="key-registry"})
          or absent(keyfold_build_info{component="round-coordinator"})
          or absent(keyfold_build_info{component="aggregator"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No {{ $labels.component }} is running, or none can be scraped.

      - alert: KeyfoldStoreDown
        expr: min by (namespace, store) (keyfold_store_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A service cannot reach the {{ $labels.store }} store.

      - alert: KeyfoldRequestsFailing
        expr: >-
          sum by (namespace) (rate(keyfold_http_requests_total{status=~"5.."}[5m]))
          > 0.05 * sum by (namespace) (rate(keyfold_http_requests_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of requests are failing.

      - alert: KeyfoldSumWaiting
        expr: max by (namespace) (keyfold_oldest_job_seconds) > 900
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A round has waited over 15 minutes for its sum.

      - alert: KeyfoldRoundsInterrupted
        expr: sum by (namespace) (increase(keyfold_rounds_total{outcome="interrupted"}[30m])) > 3
        labels: {severity: warning}
        annotations:
          summary: Failures of services or stores keep voiding rounds.

      - alert: KeyfoldInvalidSum
        expr: sum by (namespace) (increase(keyfold_rounds_total{outcome="invalid_sum"}[30m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A sum failed its check, so a client is faulty or hostile, unless a study or an evaluation had numbers that were too large.

      - alert: KeyfoldConnectionsNearLimit
        expr: keyfold_connections > 16000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A process is near the 20,000 open requests that it allows one tenant.
