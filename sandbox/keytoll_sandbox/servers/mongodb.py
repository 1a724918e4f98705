"""MongoDB as a replica set of one node: transactions and change streams need a set."""

import re
from functools import partial
from pathlib import Path
from typing import Any

from pymongo import MongoClient
from pymongo.errors import PyMongoError

from keytoll_sandbox.errors import SandboxError
from keytoll_sandbox.ports import HOST, Ports, is_listening
from keytoll_sandbox.servers.data import VERSION_FILE
from keytoll_sandbox.servers.server import Image, Package, Server, find_on_path
from keytoll_sandbox.supervisor import Program
from keytoll_sandbox.versions import MONGODB, Version

REPLICA_SET = "keytoll"
OPTIONS = (
    f"--replSet={REPLICA_SET}",
    "--nounixsocket",
    "--quiet",
    "--oplogSize=128",
    "--wiredTigerCacheSizeGB=0.25",
    "--setParameter=diagnosticDataCollectionEnabled=false",
    # There is no other node to hand over to.
    "--setParameter=shutdownTimeoutMillisForSignaledShutdown=100",
)
SERIES_BY_WIREDTIGER = {("10", "0"): (6, 0), ("11", "2"): (7, 0), ("11", "3"): (8, 0)}


def is_ready(port: int) -> bool:
    """Whether the node takes writes. If it is in no replica set yet, this forms one."""
    if not is_listening(port):
        return False
    client: MongoClient[dict[str, Any]]
    try:
        with MongoClient(HOST, port, directConnection=True, timeoutMS=10_000) as client:
            hello = client.admin.command("hello")
            if "setName" not in hello:
                _form_replica_set(client)
            return bool(hello["isWritablePrimary"])
    except PyMongoError:
        return False


def _form_replica_set(client: MongoClient[dict[str, Any]]) -> None:
    # In a container the node's own port is not the one that we reach it on.
    own_port = client.admin.command("getCmdLineOpts")["parsed"]["net"]["port"]
    members = [{"_id": 0, "host": f"{HOST}:{own_port}"}]
    stored = client.local.system.replset.find_one()
    if stored is None:
        client.admin.command("replSetInitiate", {"_id": REPLICA_SET, "members": members})
    elif stored["members"][0]["host"] != members[0]["host"]:
        # The port has changed since the last run, so the node no longer finds itself in the set.
        client.admin.command("replSetReconfig", {**stored, "members": members}, force=True)


def programs(mongod: Path, data: Path, ports: Ports) -> list[Program]:
    port = ports.any("mongodb")
    options = [f"--bind_ip={HOST}", f"--port={port}", f"--dbpath={data}", *OPTIONS]
    return [Program("mongodb", [mongod, *options], partial(is_ready, port))]


def detect_version(data: Path) -> Version | None:
    """From the version of WiredTiger, the storage engine, which writes its own into a text file."""
    path = data / "WiredTiger.turtle"
    if not path.exists():
        return None
    engine = re.search(r"major=(\d+),minor=(\d+)", path.read_text(errors="replace"))
    if not engine or (engine[1], engine[2]) not in SERIES_BY_WIREDTIGER:
        raise SandboxError(
            f"Cannot tell which MongoDB wrote {data}. "
            f"Name it in {data / VERSION_FILE}, as in: MongoDB 8.2"
        )
    return Version(MONGODB.product, SERIES_BY_WIREDTIGER[engine[1], engine[2]])


SERVER = Server(
    name="mongodb",
    variable="KEYTOLL_MONGODB_URL",
    url=f"mongodb://{HOST}:{{port}}/?directConnection=true",
    default_version=MONGODB,
    package=Package("mongodb", "mongod", check=("mongod", "--version")),
    image=Image("mongo", 27017, "/data/db", ("mongod", "--port=27017", *OPTIONS)),
    on_path=partial(find_on_path, MONGODB.product, "mongod"),
    detect_version=detect_version,
    programs=programs,
    is_ready=is_ready,
)
