# What the scripts in this folder share. They source it from the repository's root.
# shellcheck shell=bash disable=SC2034 # Each script uses only some of the variables.

# The commit that today's code must stay compatible with.
release=861b14d57dd5d75fee6d694d4a654676f32fdf7d

# Slow tools and the release's build are kept outside the checkout, so that a fresh clone has them.
cache=${XDG_CACHE_HOME:-$HOME/.cache}/eddy-ci
target=${CARGO_TARGET_DIR:-$PWD/target}

# Some tools are compiled for one version of Python.
python_version=$(python3 -c 'import sys; print(sys.implementation.cache_tag)')

step() {
    printf '\n== %s (at %s s)\n' "$*" "$SECONDS"
    "$@"
}

require_release_commit() {
    git cat-file -e "$release^{commit}" 2>/dev/null && return
    echo "error: the release, commit $release, is not in this clone." >&2
    echo 'If the clone is shallow, run: git fetch --unshallow' >&2
    exit 1
}
