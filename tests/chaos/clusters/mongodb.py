"""A replica set of three, which takes only TLS and a password."""

import secrets
from functools import partial

from pymongo import MongoClient
from pymongo.errors import OperationFailure, PyMongoError

from keytoll_sandbox.ports import HOST, is_listening
from keytoll_sandbox.servers import find_binary
from keytoll_sandbox.servers.mongodb import OPTIONS, REPLICA_SET, SERVER
from keytoll_sandbox.state import write_privately
from keytoll_sandbox.supervisor import Program
from tests.chaos.clusters.group import Group

ELECTION_MS = 3000  # the default of 10 s would be most of a run
_AUTHENTICATION_FAILED = 18


def plan(directory, ports, certificates):
    members = {f"mongodb-{n}": ports.any(f"mongodb-{n}") for n in (1, 2, 3)}
    user = {"username": "keytoll", "password": secrets.token_hex(16)}
    write_privately(key_file := directory / "mongodb.key", secrets.token_hex(32))
    shared = [
        find_binary(SERVER).path,
        *OPTIONS,
        f"--bind_ip={HOST}",
        f"--keyFile={key_file}",
        "--tlsMode=requireTLS",
        f"--tlsCertificateKeyFile={certificates.server}",
        f"--tlsCAFile={certificates.authority}",
        "--tlsAllowConnectionsWithoutCertificates",
    ]
    programs = []
    for name, port in members.items():
        (directory / name).mkdir()
        command = [*shared, f"--port={port}", f"--dbpath={directory / name}"]
        programs.append(Program(name, command, partial(is_listening, port)))

    def ask(name, *command, login=None, seconds=1, **arguments):
        tls = {"tls": True, "tlsCAFile": str(certificates.authority)}
        options = {"directConnection": True, "timeoutMS": seconds * 1000, **tls, **(login or {})}
        with MongoClient(HOST, members[name], **options) as client:
            return client.admin.command(*command, **arguments)

    def hello(name):
        try:
            return ask(name, "hello")
        except PyMongoError:
            return {}

    def leader():
        return next((name for name in members if hello(name).get("isWritablePrimary")), None)

    def is_whole():
        states = [hello(name) for name in members]
        try:
            if all(state and "setName" not in state for state in states):
                hosts = [{"_id": n, "host": f"{HOST}:{p}"} for n, p in enumerate(members.values())]
                settings = {"electionTimeoutMillis": ELECTION_MS, "heartbeatIntervalMillis": 500}
                config = {"_id": REPLICA_SET, "members": hosts, "settings": settings}
                ask("mongodb-1", "replSetInitiate", config, seconds=30)
            if sum(bool(state.get("secondary")) for state in states) != 2:
                return False
            return (primary := leader()) is not None and has_user(primary)
        except PyMongoError:
            return False

    def has_user(primary):
        try:
            ask(primary, "ping", login=user, seconds=5)
        except OperationFailure as error:
            if error.code != _AUTHENTICATION_FAILED:
                raise
            # MongoDB lets a local client make the first user. It has no more than Keytoll needs.
            made = {"pwd": user["password"], "roles": ["readWriteAnyDatabase"]}
            ask(primary, "createUser", user["username"], seconds=30, **made)
            return False
        return True

    hosts = ",".join(f"{HOST}:{port}" for port in members.values())
    options = f"replicaSet={REPLICA_SET}&tls=true&tlsCAFile={certificates.authority}"
    url = f"mongodb://{user['username']}:{user['password']}@{hosts}/?{options}"
    return Group(url, programs, leader, is_whole)
