# shellcheck shell=bash
# Sourced by the other scripts: moves to the top of the checkout, finds cargo, and installs what is missing.

set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
tools=${XDG_CACHE_HOME:-${HOME:-}/.cache}/pbfs-test-tools
PATH=$PATH:${CARGO_HOME:-${HOME:-}/.cargo}/bin:/usr/sbin:/sbin:$tools/conda/bin

die() {
    echo "$(basename "$0"): $*" >&2
    exit 1
}

has() {
    command -v "$1" >/dev/null
}

as_root() {
    if ((EUID == 0)); then
        "$@"
    elif has sudo; then
        sudo "$@"
    else
        die "run this as root, then try again: $*"
    fi
}

# need COMMAND:PACKAGE... installs the Debian package of each command that is missing.
need() {
    local pair packages=()
    for pair in "$@"; do
        has "${pair%%:*}" || packages+=("${pair#*:}")
    done
    ((${#packages[@]})) || return 0
    has apt-get || die "install these packages, then try again: ${packages[*]}"
    echo "Installing ${packages[*]}" >&2
    # One unreachable source fails the update, though the others may have all that is needed.
    as_root apt-get update -qq >&2 || true
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq -o DPkg::Lock::Timeout=120 --no-install-recommends "${packages[@]}" >&2
}

# The same as `need`, for the programs that Debian lacks. It installs them under $tools.
need_from_conda() {
    local pair packages=() verb=create
    for pair in "$@"; do
        has "${pair%%:*}" || packages+=("${pair#*:}")
    done
    ((${#packages[@]})) || return 0
    has micromamba || die "install micromamba, or else these programs, then try again: ${packages[*]}"
    [[ ! -d $tools/conda/conda-meta ]] || verb=install
    echo "Installing ${packages[*]}" >&2
    micromamba "$verb" --quiet --yes --prefix "$tools/conda" --override-channels -c conda-forge "${packages[@]}" >&2
}

need_fuse_device() {
    [[ -c /dev/fuse ]] || { has modprobe && as_root modprobe fuse; } || true
    [[ -r /dev/fuse && -w /dev/fuse ]] ||
        die "cannot use /dev/fuse. Load the fuse module, or start the container with --device /dev/fuse"
}

# Builds both binaries, and sets $bin to the directory that holds them.
build_release() {
    cargo build --release --locked --bins
    bin=$(cargo metadata --format-version 1 --no-deps | sed -E 's/.*"target_directory":"([^"]*)".*/\1/')/release
    [[ -x $bin/pbfs ]] || die "the build left no pbfs in $bin"
}

# Builds both binaries, unless $bin already names a directory that holds them.
find_or_build_binaries() {
    [[ -n $bin ]] || build_release
    [[ -x $bin/pbfs && -x $bin/pbfs-repair ]] || die "$bin does not hold pbfs and pbfs-repair"
}

has cargo || die "cargo is not on the PATH. Install Rust from https://rustup.rs"
need cc:build-essential fusermount3:fuse3
