"""Finds a server's binary: conda-forge's build first, then one on PATH."""

from keytoll_sandbox import versions
from keytoll_sandbox.errors import SandboxError
from keytoll_sandbox.servers import conda
from keytoll_sandbox.servers.conda import DownloadError, Report
from keytoll_sandbox.servers.server import Binary, Server, output_of
from keytoll_sandbox.versions import Version


class NoBinary(SandboxError):
    """The message says why each source failed."""


def wanted_version(server: Server, data: Version | None) -> Version:
    """The default, unless the data needs the version that wrote it."""
    if data is None:
        return versions.for_new_data(server.default_version, versions.linux_kernel())
    if versions.can_open(server.default_version, data):
        return server.default_version
    return data


def find_binary(server: Server, data: Version | None = None, report: Report = print) -> Binary:
    """A binary that runs on this machine, and can open what the version `data` wrote."""
    wanted = wanted_version(server, data)
    reasons = []
    if wanted.product == server.default_version.product:
        try:
            return _from_conda_forge(server, wanted, report)
        except DownloadError as error:
            reasons.append(str(error))
    for binary in server.on_path():
        if not versions.can_open(binary.version, data):
            reasons.append(f"{binary.path} is {binary.version}, but the data is {data}'s.")
        elif not versions.runs_on(binary.version, versions.linux_kernel()):
            reasons.append(f"{binary.path} is {binary.version}, which exits on this kernel.")
        else:
            report("\n".join([*reasons, f"Using {binary.version} from {binary.path}"]))
            return binary
    raise NoBinary("\n".join([f"The sandbox needs {wanted}.", *reasons]))


def _from_conda_forge(server: Server, version: Version, report: Report) -> Binary:
    prefix = conda.install(server.package.name, version.number, report)
    program, *arguments = server.package.check
    try:
        output_of(prefix / "bin" / program, *arguments)
    except OSError as error:
        raise DownloadError(
            f"conda-forge's build does not run here: {error}\nTo download it again, delete {prefix}"
        ) from error
    return Binary(prefix / "bin" / server.package.executable, version)
