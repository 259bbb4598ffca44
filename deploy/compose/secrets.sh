#!/bin/sh
# Makes each secret once, and each time gives the parties their copies of the stores' passwords.
set -eu
cd /secrets
# The parties run as different users. What keeps them apart is that each mounts only its own volume.
umask 022

# A file gets its name only when it is whole.
put() { cat >"$1.new" && sync "$1.new" && mv "$1.new" "$1"; }

for secret in postgres/password redis/password grafana/password operator/credential \
    key-registry/master-key round-coordinator/master-key aggregator/master-key \
    key-registry/database-password round-coordinator/database-password aggregator/database-password; do
    [ -s "$secret" ] || od -An -vN32 -tx1 /dev/urandom | tr -d ' \n' | put "$secret"
done

# Only the migration connects as the database's owner. It gives each service a role of its own.
echo "postgres://keyfold:$(cat postgres/password)@postgres/keyfold" | put migrate/database-url
for service in key-registry round-coordinator aggregator; do
    url="postgres://$(echo $service | tr - _):$(cat $service/database-password)@postgres/keyfold"
    echo "$url" | put "$service/database-url"
    echo "$url" | put "migrate/$service"
done
for party in round-coordinator aggregator; do
    echo "redis://:$(cat redis/password)@redis" | put "$party/redis-url"
done
# Redis holds only the open round, so it saves nothing.
printf 'requirepass %s\nsave ""\n' "$(cat redis/password)" | put redis/redis.conf
