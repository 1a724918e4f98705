# Sourced by the other scripts: brings .venv up to date and puts it first on PATH.
# shellcheck shell=bash

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv

fail() {
    echo "$*" >&2
    exit 1
}

find_python() {
    local name
    for name in python3 python3.14 python3.13 python3.12 python3.11; do
        if "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$name"
            return
        fi
    done
    fail "Keytoll needs Python 3.11 or later, with its venv module."
}

create_venv() {
    local python package
    python=$(find_python) || exit 1
    # Debian ships ensurepip apart from Python, and `python -m venv` cannot finish without it.
    if ! "$python" -c 'import ensurepip' 2>/dev/null; then
        package=$("$python" -c 'import sys; print("python%d.%d-venv" % sys.version_info[:2])')
        fail "This Python cannot make a virtual environment. On Debian or Ubuntu, install $package."
    fi
    "$python" -m venv --clear "$venv"
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check uv
}

# The path is part of the stamp because a moved environment still points at the old checkout.
stamp=$(cat "$root/requirements.txt" "$root/pyproject.toml" - <<<"$root" | cksum)
if [[ ! -x $venv/bin/python || $(cat "$venv/.stamp" 2>/dev/null) != "$stamp" ]]; then
    echo "Installing Keytoll and its dependencies into .venv" >&2
    [[ -x $venv/bin/python && -x $venv/bin/uv ]] || create_venv
    # Compiling now keeps the first start as quick as the later ones.
    (cd "$root" && "$venv/bin/uv" pip install --quiet --compile-bytecode \
        --python "$venv/bin/python" -r requirements.txt -e .)
    echo "$stamp" >"$venv/.stamp"
fi

export VIRTUAL_ENV=$venv PATH=$venv/bin:$PATH
