# Sourced by the other scripts: makes .venv if needed, installs jaxmor with the given extras into
# it, and activates it. Set PYTHON to choose the interpreter.

# Python compiles only the modules that are imported, where pip would compile them all. It must be
# allowed to keep the result, or each process compiles JAX and SciPy anew.
unset PYTHONDONTWRITEBYTECODE

make_venv() {
    local python
    cd "$(dirname "${BASH_SOURCE[0]}")/.."
    if [ ! -x .venv/bin/python ] || ! .venv/bin/python -m pip --version >/dev/null 2>&1; then
        for python in ${PYTHON:-python3 python python3.14 python3.13 python3.12 python3.11} ""; do
            if [ -z "$python" ]; then
                echo "jaxmor needs Python 3.11 or newer, with venv. Install it, or set PYTHON." >&2
                exit 1
            fi
            "$python" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && break
        done
        "$python" -m venv --clear .venv
    fi
    export VIRTUAL_ENV="$PWD/.venv" PATH="$PWD/.venv/bin:$PATH"
}

# Installs into the environment of the Python $1. uv takes a quarter of the time, if .venv has it.
# It knows nothing of pip's settings, such as a mirror, so pip has the last word.
install_into() {
    local python=$1 uv=$VIRTUAL_ENV/bin/uv
    shift
    { [ -x "$uv" ] && "$uv" pip install --quiet --python "$python" "$@"; } ||
        pip_into "$python" "$@"
}

pip_into() {
    "$VIRTUAL_ENV/bin/python" -m pip --python "$1" install \
        --quiet --no-compile --disable-pip-version-check "${@:2}"
}

setup() {
    local extras=$1
    make_venv
    if ! cmp -s pyproject.toml ".venv/installed-$extras"; then
        echo "Installing jaxmor[$extras] into .venv ..."
        install_into .venv/bin/python --editable ".[$extras]"
        cp pyproject.toml ".venv/installed-$extras"
    fi
}
