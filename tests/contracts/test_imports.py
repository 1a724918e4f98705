import subprocess
import sys


def test_the_package_needs_pydantic_alone():
    code = "import sys, keytoll_contracts.documents; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"aio_pika", "fastapi", "pymongo", "keytoll_chassis"} & set(loaded)
