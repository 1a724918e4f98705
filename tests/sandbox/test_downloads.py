"""Installing into the cache, from a small channel on loopback."""

import hashlib
import io
import json
import os
import signal
import subprocess
import sys
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import psutil
import pytest

from keytoll_sandbox.servers import conda
from tests.waiting import wait_for

INDEX = {"name": "greeter", "version": "1.2.3", "build": "0", "build_number": 0, "depends": []}
ARCHIVE = "greeter-1.2.3-0.tar.bz2"


def package():
    files = {
        "info/index.json": json.dumps(INDEX),
        "info/files": "bin/greet\n",
        "bin/greet": "echo hello\n",
    }
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w:bz2") as tar:
        for name, text in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(text)
            tar.addfile(member, io.BytesIO(text.encode()))
    return archive.getvalue()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        name = self.path.rpartition("/")[2]
        if name == ARCHIVE:
            self.server.downloads += 1
            self.server.may_send.wait(60)
        self.do_HEAD()
        self.wfile.write(self.server.files.get(name, b""))

    def do_HEAD(self):
        body = self.server.files.get(self.path.rpartition("/")[2])
        self.send_response(200 if body else 404)
        self.send_header("Content-Length", str(len(body or b"")))
        self.end_headers()

    def log_message(self, *arguments):
        pass


@pytest.fixture
def channel(tmp_path, monkeypatch):
    content = package()
    record = INDEX | {"size": len(content), "sha256": hashlib.sha256(content).hexdigest()}
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        repodata = json.dumps({"packages": {ARCHIVE: record | {"subdir": "noarch"}}})
        server.files = {ARCHIVE: content, "repodata.json": repodata.encode()}
        server.downloads, server.may_send = 0, threading.Event()
        server.may_send.set()
        monkeypatch.setenv("CONDA_FORGE_MIRROR", f"http://127.0.0.1:{server.server_port}/channel")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.may_send.set()
        server.shutdown()


def greeting(prefix):
    return (prefix / "bin/greet").read_text()


def test_sandboxes_that_start_at_once_share_one_download_and_see_its_progress(channel):
    channel.may_send.clear()
    messages = []
    with ThreadPoolExecutor() as pool:
        installs = [pool.submit(conda.install, "greeter", "1.2", messages.append) for _ in "abc"]
        wait_for(lambda: sum("Waiting" in message for message in messages) == 2)
        channel.may_send.set()
    (prefix,) = {install.result() for install in installs}

    assert greeting(prefix) == "echo hello\n" and channel.downloads == 1
    assert sum("Downloading greeter 1.2" in message for message in messages) == 1
    assert messages[-1] == "  0 of 0 MB"

    channel.files.clear()
    assert conda.install("greeter", "1.2", pytest.fail) == prefix


def test_an_interrupted_download_leaves_no_process_and_is_done_again(channel):
    channel.may_send.clear()
    script = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from keytoll_sandbox.servers import conda; conda.install('greeter', '1.2', print)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.DEVNULL) as sandbox:
        wait_for(lambda: channel.downloads, 60)
        (child,) = psutil.Process(sandbox.pid).children()
        sandbox.send_signal(signal.SIGINT)
    wait_for(lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE)
    channel.may_send.set()

    assert greeting(conda.install("greeter", "1.2", print)) == "echo hello\n"


def test_a_failed_download_says_what_to_do_and_the_next_one_works(channel, monkeypatch):
    mirror = os.environ["CONDA_FORGE_MIRROR"]
    monkeypatch.setenv("CONDA_FORGE_MIRROR", mirror.replace("//", "//me:hush@"))
    content = channel.files.pop(ARCHIVE)

    with pytest.raises(conda.DownloadError, match=r"(?s)greeter=1.2.*HTTPS_PROXY") as failure:
        conda.install("greeter", "1.2", print)

    assert "hush" not in str(failure.value)
    channel.files[ARCHIVE] = content
    assert greeting(conda.install("greeter", "1.2", print)) == "echo hello\n"


def test_a_version_that_the_channel_lacks_is_named(channel):
    with pytest.raises(conda.DownloadError, match=r"greeter=2.0.*no build for this machine"):
        conda.install("greeter", "2.0", print)


@pytest.mark.parametrize("name", ["my cache", "file/cache"])
def test_a_cache_that_cannot_be_used_is_explained(channel, tmp_path, monkeypatch, name):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / name))

    with pytest.raises(conda.DownloadError, match="XDG_CACHE_HOME"):
        conda.install("greeter", "1.2", print)
