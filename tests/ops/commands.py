"""The real `keytoll` command in a process of its own, forked from one that has imported it."""

import json
import multiprocessing
import os
import sys
from dataclasses import dataclass
from pathlib import Path
from tempfile import mkdtemp

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    [
        "pytest",
        "rich.progress",
        "keytoll_ops.cli",
        "keytoll_ops.dead_letters.terminal",
        "keytoll_ops.importer.client",
        "keytoll_ops.accounts.personal_data",
    ]
)


def _main(arguments, env, folder):
    from keytoll_ops import cli

    os.environ.clear()
    os.environ.update(env)
    sys.argv = ["keytoll", *arguments]
    sys.stdin = (folder / "in").open()
    sys.stdout = (folder / "out").open("w", buffering=1)
    sys.stderr = (folder / "err").open("w", buffering=1)
    cli.main()


@dataclass
class Run:
    process: multiprocessing.Process
    folder: Path

    def wait(self, code=0):
        self.process.join(90)
        self.process.kill()
        assert self.process.exitcode == code, self.out + self.err
        return self

    @property
    def out(self):
        return (self.folder / "out").read_text()

    @property
    def err(self):
        return (self.folder / "err").read_text()


@dataclass
class Keytoll:
    env: dict
    scratch: Path

    def start(self, *arguments, stdin="", **env):
        folder = Path(mkdtemp(dir=self.scratch))
        (folder / "in").write_text(stdin)
        process = _FORKS.Process(
            target=_main, args=(list(map(str, arguments)), self.env | env, folder), daemon=True
        )
        process.start()
        return Run(process, folder)

    def __call__(self, *arguments, code=0, **options):
        return self.start(*arguments, **options).wait(code)

    def json(self, *arguments, **options):
        return json.loads(self(*arguments, "--json", **options).out)
