# A whole deployment on one machine. docs/operations/compose.md is the manual.

x-keyfold: &keyfold
  image: ${KEYFOLD_IMAGE:-keyfold:local}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  tmpfs: [/tmp]

x-often: &often
  interval: 5s
  timeout: 5s
  retries: 12

x-logging: &logging
  driver: json-file
  options: {max-size: 20m, max-file: "3"}

x-service: &service
  <<: *keyfold
  restart: unless-stopped
  logging: *logging
  # An aggregator finishes the sum that it has in hand.
  stop_grace_period: 2m
  networks: [default, stores]
  environment:
    KEYFOLD_DATABASE_URL_FILE: /secrets/database-url
    KEYFOLD_REDIS_URL_FILE: /secrets/redis-url
    KEYFOLD_MASTER_KEY_FILE: /secrets/master-key
    KEYFOLD_OPERATOR_CREDENTIAL_FILE: /operator/credential
    KEYFOLD_BLOB_URL: file:///data
    KEYFOLD_METRICS_LISTEN: 0.0.0.0:9750
    KEYFOLD_LOG_FORMAT: json
    # Passed on if it is set. Only the registry reads it.
    KEYFOLD_IDENTITY_PROVIDERS:
  healthcheck:
    <<: *often
    test: [CMD, keyfold, probe, "http://127.0.0.1:8750"]
  depends_on:
    roles: {condition: service_completed_successfully}
    redis: {condition: service_healthy}

x-operator: &operator
  <<: *keyfold
  environment:
    KEYFOLD_URL: http://gateway:8750
    KEYFOLD_CREDENTIAL_FILE: /operator/credential
    KEYFOLD_ALLOW_INSECURE_HTTP: "true"
  volumes: ["operator-secrets:/operator:ro"]
  # Not on the gateway, since `run` would then scale the services behind it back to one.
  depends_on:
    secrets: {condition: service_completed_successfully}

services:
  # Makes the secrets that are missing. Each party has a volume of its own, and sees no other.
  secrets:
    <<: *keyfold
    build:
      context: .
      args:
        RUST_IMAGE: ${RUST_IMAGE:-rust:1.95-bookworm}
        RUNTIME_IMAGE: ${RUNTIME_IMAGE:-debian:bookworm-slim}
    user: root
    network_mode: none
    entrypoint: [sh, /secrets.sh]
    volumes:
      - ./deploy/compose/secrets.sh:/secrets.sh:ro
      - postgres-secrets:/secrets/postgres
      - redis-secrets:/secrets/redis
      - migrate-secrets:/secrets/migrate
      - key-registry-secrets:/secrets/key-registry
      - round-coordinator-secrets:/secrets/round-coordinator
      - aggregator-secrets:/secrets/aggregator
      - operator-secrets:/secrets/operator
      - grafana-secrets:/secrets/grafana

  postgres:
    image: ${POSTGRES_IMAGE:-postgres:15-bookworm}
    # Each replica of each service takes up to ten.
    command: [postgres, -c, max_connections=300]
    restart: unless-stopped
    logging: *logging
    networks: [stores]
    environment:
      POSTGRES_USER: keyfold
      POSTGRES_PASSWORD_FILE: /secrets/password
    volumes: ["postgres-secrets:/secrets:ro", "postgres:/var/lib/postgresql/data"]
    healthcheck:
      <<: *often
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, keyfold]
    depends_on:
      secrets: {condition: service_completed_successfully}

  redis:
    image: ${REDIS_IMAGE:-redis:7.2-bookworm}
    command: [redis-server, /secrets/redis.conf]
    user: redis
    restart: unless-stopped
    logging: *logging
    networks: [stores]
    volumes: ["redis-secrets:/secrets:ro"]
    healthcheck:
      <<: *often
      test: [CMD-SHELL, "REDISCLI_AUTH=$$(cat /secrets/password) redis-cli ping | grep -q PONG"]
    depends_on:
      secrets: {condition: service_completed_successfully}

  migrate: &migrate
    <<: *keyfold
    command: [migrate, --wait, 1min]
    networks: [stores]
    environment:
      KEYFOLD_DATABASE_URL_FILE: /secrets/database-url
    volumes: ["migrate-secrets:/secrets:ro"]
    depends_on:
      postgres: {condition: service_healthy}

  # Apart from `migrate`, which an upgrade runs before `secrets` has written these files.
  roles:
    <<: *migrate
    environment:
      KEYFOLD_DATABASE_URL_FILE: /secrets/database-url
      KEYFOLD_KEY_REGISTRY_DATABASE_URL_FILE: /secrets/key-registry
      KEYFOLD_ROUND_COORDINATOR_DATABASE_URL_FILE: /secrets/round-coordinator
      KEYFOLD_AGGREGATOR_DATABASE_URL_FILE: /secrets/aggregator
    depends_on:
      migrate: {condition: service_completed_successfully}

  key-registry:
    <<: *service
    command: [key-registry, --json]
    volumes: ["key-registry-secrets:/secrets:ro", "operator-secrets:/operator:ro"]

  round-coordinator:
    <<: *service
    command: [round-coordinator, --json]
    volumes: ["round-coordinator-secrets:/secrets:ro", "blobs:/data"]

  aggregator:
    <<: *service
    command: [aggregator, --json]
    volumes: ["aggregator-secrets:/secrets:ro", "blobs:/data"]

  gateway:
    image: ${NGINX_IMAGE:-nginx:1.28}
    entrypoint: [nginx, -c, /etc/keyfold/nginx.conf]
    user: nobody
    read_only: true
    cap_drop: [ALL]
    tmpfs: [/tmp]
    restart: unless-stopped
    logging: *logging
    # A replica that dies may leave connections open. These end them in seconds, and not minutes.
    sysctls:
      net.ipv4.tcp_keepalive_time: 5
      net.ipv4.tcp_keepalive_intvl: 2
      net.ipv4.tcp_keepalive_probes: 3
      net.ipv4.tcp_retries2: 5
    ports: ["${GATEWAY_ADDRESS:-127.0.0.1:8750}:8750"]
    volumes: ["./deploy/compose/nginx.conf:/etc/keyfold/nginx.conf:ro"]
    healthcheck:
      <<: *often
      test: [CMD, curl, -fsS, "http://127.0.0.1:8750/readyz"]
    depends_on:
      key-registry: {condition: service_healthy}
      round-coordinator: {condition: service_healthy}

  # The command, as the operator: docker compose run --rm keyfold tenant list
  keyfold:
    <<: *operator
    profiles: [tools]

  loadtest:
    <<: *operator
    profiles: [loadtest]
    command: loadtest --url http://gateway:8750 ${LOADTEST_FLAGS:---clients 200 --params 100000 --rounds 10}

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    profiles: [monitoring]
    command: [--config.file=/etc/keyfold/prometheus.yml, --storage.tsdb.path=/prometheus]
    restart: unless-stopped
    logging: *logging
    networks: [default, stores]
    ports: ["${PROMETHEUS_ADDRESS:-127.0.0.1:9090}:9090"]
    volumes:
      - ./deploy/compose/prometheus.yml:/etc/keyfold/prometheus.yml:ro
      - ./charts/keyfold/files/alerts.yml:/etc/keyfold/alerts.yml:ro
      - prometheus:/prometheus

  grafana:
    image: ${GRAFANA_IMAGE:-grafana/grafana:12.1.0}
    profiles: [monitoring]
    restart: unless-stopped
    logging: *logging
    ports: ["${GRAFANA_ADDRESS:-127.0.0.1:3000}:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /secrets/password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/keyfold/dashboards/keyfold.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    volumes:
      - grafana-secrets:/secrets:ro
      - ./deploy/compose/grafana-source.yml:/etc/grafana/provisioning/datasources/keyfold.yml:ro
      - ./deploy/compose/grafana-dashboards.yml:/etc/grafana/provisioning/dashboards/keyfold.yml:ro
      - ./charts/keyfold/files/grafana.json:/etc/keyfold/dashboards/keyfold.json:ro
    depends_on:
      secrets: {condition: service_completed_successfully}

networks:
  stores: {internal: true}

volumes:
  postgres:
  blobs:
  prometheus:
  postgres-secrets:
  redis-secrets:
  migrate-secrets:
  key-registry-secrets:
  round-coordinator-secrets:
  aggregator-secrets:
  operator-secrets:
  grafana-secrets:
