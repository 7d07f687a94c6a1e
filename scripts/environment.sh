# Sourced by demo.sh and test.sh: `environment NAME` makes .venv-NAME from pinned versions, and activates it.

environment() {
    local root venv stamp
    root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
    venv="$root/.venv-$1"
    stamp=$(cat "$root"/requirements/*.txt "$root/pyproject.toml" | cksum)
    if [ "$(cat "$venv/stamp" 2>/dev/null)" != "$stamp $root" ]; then
        echo "Making $venv; this takes a few minutes, once." >&2
        "${PYTHON:-python3}" -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed; name one in PYTHON")'
        "${PYTHON:-python3}" -m venv --clear "$venv"
        local pip=("$venv/bin/python" -m pip install --quiet --no-compile --disable-pip-version-check)
        "${pip[@]}" -r "$root/requirements/$1.txt"
        if [ "$1" = test ]; then
            "${pip[@]}" --no-deps -r "$root/requirements/reference.txt"
        fi
        "${pip[@]}" --no-deps --no-build-isolation --editable "$root"
        echo "$stamp $root" > "$venv/stamp"
    fi
    export PATH="$venv/bin:$PATH"
    # Modules are compiled as they are first used. Unless that is kept, each new process compiles torch again.
    unset PYTHONDONTWRITEBYTECODE
}
