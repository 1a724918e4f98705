"""A primary, its replica and three Sentinels, with a password for each kind."""

import secrets
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from redis import Redis, RedisError
from redis.backoff import NoBackoff
from redis.retry import Retry

from keytoll_sandbox.ports import HOST, is_listening
from keytoll_sandbox.servers import find_binary, valkey
from keytoll_sandbox.supervisor import Program
from tests.chaos.clusters.group import Group

SERVICE = "keytoll"
DOWN_AFTER_MS = 3000
NODE = """\
requirepass {password}
masterauth {password}
appendonly yes
save ""
repl-diskless-sync-delay 0
"""
TLS = """\
port 0
tls-port {port}
tls-cert-file {certificates.server}
tls-key-file {certificates.server}
tls-ca-cert-file {certificates.authority}
tls-auth-clients no
tls-replication yes
"""
SENTINEL = """\
requirepass {sentinel_password}
sentinel monitor {service} {host} {primary} 2
sentinel auth-pass {service} {password}
sentinel down-after-milliseconds {service} {down_after}
sentinel failover-timeout {service} {down_after}
"""


@dataclass(frozen=True)
class Sentinels(Group):
    clients: dict[str, Redis]  # by program

    def replica_of(self, primary):
        return next(name for name in ("redis-1", "redis-2") if name != primary)


def plan(directory, ports, certificates=None, down_after_ms=DOWN_AFTER_MS):
    listening, tls = "port {port}\n", {}
    if certificates:
        listening, tls = TLS, {"ssl": True, "ssl_ca_certs": str(certificates.authority)}
    binary = find_binary(valkey.SERVER).path
    password, sentinel_password = secrets.token_hex(16), secrets.token_hex(16)
    nodes = {f"redis-{n}": ports.any(f"redis-{n}") for n in (1, 2)}
    sentinels = {f"sentinel-{n}": ports.any(f"sentinel-{n}") for n in (1, 2, 3)}
    node = NODE.format(password=password)
    watching = SENTINEL.format(
        service=SERVICE,
        host=HOST,
        primary=nodes["redis-1"],
        password=password,
        sentinel_password=sentinel_password,
        down_after=down_after_ms,
    )
    configs = {"redis-1": node, "redis-2": f"{node}replicaof {HOST} {nodes['redis-1']}\n"}
    programs, clients = [], {}
    for name, port in (nodes | sentinels).items():
        (data := directory / name).mkdir()
        # In a file, which Sentinel rewrites, so that a restart keeps the latest roles.
        config = data / "valkey.conf"
        ways_in = listening.format(port=port, certificates=certificates)
        config.write_text(f"bind {HOST}\n{ways_in}dir {data}\n{configs.get(name, watching)}")
        command = [binary, config] if name in nodes else [binary, config, "--sentinel"]
        programs.append(Program(name, command, partial(is_listening, port)))
        own = password if name in nodes else sentinel_password
        clients[name] = Redis(
            HOST, port, password=own, socket_timeout=1, retry=Retry(NoBackoff(), 0), **tls
        )

    def leader():
        """The primary, once every Sentinel names it and sees it up."""
        with suppress(RedisError):
            views = [clients[name].sentinel_master(SERVICE) for name in sentinels]
            for name, port in nodes.items():
                if all(view["port"] == port and not view["is_sdown"] for view in views):
                    return name
        return None

    def is_whole():
        with suppress(RedisError):
            return leader() is not None and all(map(could_fail_over, sentinels))
        return False

    def could_fail_over(name):
        replicas = clients[name].sentinel_slaves(SERVICE)
        linked = any(r["master-link-status"] == "ok" and r["flags"] == "slave" for r in replicas)
        return linked and clients[name].sentinel_master(SERVICE)["num-other-sentinels"] == 2

    hosts = ",".join(f"{HOST}:{port}" for port in sentinels.values())
    url = f"redis+sentinel://:{password}@{hosts}/{SERVICE}/0?sentinel_password={sentinel_password}"
    if certificates:
        url = f"rediss{url.removeprefix('redis')}&ssl_ca_certs={certificates.authority}"
    return Sentinels(url, programs, leader, is_whole, clients)
