"""A Valkey Cluster of three primaries, each with a replica, behind a password and TLS."""

import secrets
from functools import partial

from redis import Redis, RedisError
from redis.backoff import NoBackoff
from redis.crc import key_slot
from redis.retry import Retry

from keytoll_sandbox.ports import HOST, is_listening
from keytoll_sandbox.servers import find_binary, valkey
from keytoll_sandbox.supervisor import Program
from tests.chaos.clusters.group import Certificates
from tests.chaos.clusters.valkey import NODE, TLS
from tests.waiting import wait_for

CLUSTER = """\
cluster-enabled yes
cluster-port {bus}
cluster-node-timeout 2000
cluster-require-full-coverage no
cluster-allow-replica-migration no
tls-cluster yes
"""
RANGES = [(0, 5460), (5461, 10922), (10923, 16383)]


class Cluster:
    def __init__(self, directory, ports):
        certificates, password = Certificates.issue(directory), secrets.token_hex(16)
        self.password, self.programs, self.nodes = password, [], {}
        self.ports = {
            f"node-{n}": (ports.any(f"node-{n}"), ports.any(f"bus-{n}")) for n in range(6)
        }
        for name, (port, bus) in self.ports.items():
            (data := directory / name).mkdir()
            text = f"bind {HOST}\ndir {data}\n{TLS}{NODE}{CLUSTER}"
            values = {"port": port, "bus": bus, "certificates": certificates, "password": password}
            (data / "valkey.conf").write_text(text.format(**values))
            command = [find_binary(valkey.SERVER).path, data / "valkey.conf"]
            self.programs.append(Program(name, command, partial(is_listening, port)))
            self.nodes[name] = Redis(
                HOST,
                port,
                password=password,
                socket_timeout=5,
                retry=Retry(NoBackoff(), 0),
                ssl=True,
                ssl_ca_certs=str(certificates.authority),
            )
        hosts = ",".join(f"{HOST}:{port}" for port, _ in list(self.ports.values())[:3])
        self.url = f"rediss+cluster://:{password}@{hosts}?ssl_ca_certs={certificates.authority}"

    def ask(self, name, *words):
        return self.nodes[name].execute_command("CLUSTER", *words)

    def form(self):
        names = list(self.nodes)
        wait_for(lambda: all(is_listening(port) for port, _ in self.ports.values()))
        self.ids = {name: self.ask(name, "MYID") for name in names}
        for number, name in enumerate(names):
            self.ask(name, "SET-CONFIG-EPOCH", number + 1)
        for name, slots in zip(names, RANGES, strict=False):
            self.ask(name, "ADDSLOTSRANGE", *slots)
        for number, name in enumerate(names):
            for other in names[number + 1 :]:
                self.ask(name, "MEET", HOST, *self.ports[other])
        for primary, replica in zip(names[:3], names[3:], strict=True):
            wait_for(lambda p=primary, r=replica: self.ids[p] in self.ask(r, "NODES"))
            self.ask(replica, "REPLICATE", self.ids[primary])
        wait_for(self.is_whole, 60, "the cluster")

    def is_whole(self):
        views = [self.ask(name, "SLOTS") for name in self.nodes]
        links = [node.info("replication").get("master_link_status") for node in self.nodes.values()]
        return (
            all(len(view) >= 3 and all(len(slots) == 4 for slots in view) for view in views)
            and all(b"cluster_state:ok" in self.ask(name, "INFO") for name in self.nodes)
            and links.count("up") == 3
        )

    def holders(self, key, asked="node-0"):
        """The primary of the key's slot, and its replicas."""
        names = {node_id: name for name, node_id in self.ids.items()}
        for first, last, *nodes in self.ask(asked, "SLOTS"):
            if first <= key_slot(key) <= last:
                return [names[node[2]] for node in nodes]
        raise AssertionError("No node has that slot.")

    def is_primary(self, name):
        try:
            return self.nodes[name].info("replication")["role"] == "master"
        except RedisError:
            return False

    def move_slot(self, key, source, target):
        """Key by key, as `valkey-cli --cluster reshard` does."""
        slot = key_slot(key)
        self.ask(target, "SETSLOT", slot, "IMPORTING", self.ids[source])
        self.ask(source, "SETSLOT", slot, "MIGRATING", self.ids[target])
        while keys := self.ask(source, "GETKEYSINSLOT", slot, 2):
            port = self.ports[target][0]
            self.nodes[source].migrate(HOST, port, keys, 0, 5000, auth=self.password)
        for name in (target, source):
            self.ask(name, "SETSLOT", slot, "NODE", self.ids[target])
