# Sourced by the other scripts: makes .venv if needed, installs jaxmor with the given extras into
# it, and activates it. Set PYTHON to choose the interpreter.
setup() {
    local extras=$1 python
    cd "$(dirname "${BASH_SOURCE[0]}")/.."
    if [ ! -x .venv/bin/python ] || ! .venv/bin/python -m pip --version >/dev/null 2>&1; then
        for python in ${PYTHON:-python3 python python3.14 python3.13 python3.12 python3.11} ""; do
            if [ -z "$python" ]; then
                echo "jaxmor needs Python 3.11 or newer. Install one, or set PYTHON to its path." >&2
                exit 1
            fi
            "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && break
        done
        "$python" -m venv --clear .venv
    fi
    export VIRTUAL_ENV="$PWD/.venv" PATH="$PWD/.venv/bin:$PATH"
    if ! cmp -s pyproject.toml ".venv/installed-$extras"; then
        echo "Installing jaxmor[$extras] into .venv ..."
        python -m pip install --quiet --disable-pip-version-check --editable ".[$extras]"
        cp pyproject.toml ".venv/installed-$extras"
    fi
}
