# Starts MongoDB as a replica set with passwords. That needs a key file which only mongod's own
# user can read, and a mounted file would keep the host's owner.
# shellcheck shell=sh
set -eu
sh /etc/keytoll/check-kernel.sh "${MONGODB_VERSION:-}" "$(uname -r)"
key=/data/configdb/replica.key
rm -f "$key"
(umask 277 && printf %s "$MONGODB_REPLICA_KEY" >"$key")
chown mongodb "$key"
exec docker-entrypoint.sh mongod --replSet rs0 --keyFile "$key" --bind_ip_all
