# Sourced by the other scripts, with $root set to the checkout.

# Sets $python to one that is new enough.
find_python() {
    for python in "${ZIMS_PYTHON:-python3}" python3.13 python3.12 python3.11 python3.14 python uv; do
        # uv keeps the Pythons that it has installed off the path.
        [ "$python" != uv ] || python=$(uv python find --system '>=3.11' 2>/dev/null) || break
        if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' </dev/null 2>/dev/null; then
            return 0
        fi
        [ -z "${ZIMS_PYTHON:-}" ] || break
    done
    echo "zims needs Python 3.11 or newer: install it, or point ZIMS_PYTHON at it" >&2
    return 1
}

# Usage: prepare_environment [dev]. Leaves $root/.venv ready to use.
prepare_environment() {
    # stdin and stdout belong to the command that follows.
    find_python && "$python" "$root/scripts/prepare_venv.py" "$@" </dev/null >&2
}
