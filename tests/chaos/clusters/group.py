"""One of the three servers, as a single process or as a cluster."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import trustme

from keytoll_sandbox.ports import HOST
from keytoll_sandbox.supervisor import Program


@dataclass(frozen=True)
class Group:
    url: str
    programs: list[Program]
    # The program that takes writes, or None while there is none.
    leader: Callable[[], str | None]
    # Whether it could lose its leader now. Asking may take the next step towards that.
    is_whole: Callable[[], bool]


@dataclass(frozen=True)
class Certificates:
    authority: Path
    server: Path  # the key and the certificate

    @classmethod
    def issue(cls, directory):
        made = cls(directory / "authority.pem", directory / "server.pem")
        authority = trustme.CA()
        authority.cert_pem.write_to_path(made.authority)
        authority.issue_cert(HOST).private_key_and_cert_chain_pem.write_to_path(made.server)
        return made
