# shellcheck shell=bash
# The set-up that the other scripts share. Source it from the top of the checkout.

target_dir=$(realpath -m "${CARGO_TARGET_DIR:-target}")

# What it takes to build lv2bridge.
# shellcheck disable=SC2034
build_packages=(build-essential pkg-config liblilv-dev lv2-dev)
# What it takes to build for ARM on x86.
arm_packages=(clang lld {libc6-dev,libgcc-12-dev}-{arm64,armhf}-cross)

say() {
    printf '\n==> %s\n' "$*"
}

fail() {
    printf '%s: %s\n' "$(basename "$0")" "$*" >&2
    exit 1
}

has() {
    command -v "$1" >/dev/null
}

has_apt() {
    has apt-get && has dpkg-query
}

as_root() {
    if [ "$(id -u)" = 0 ]; then
        "$@"
    elif has sudo; then
        sudo "$@"
    else
        fail "sudo is not installed. Run this as root, then try again: $*"
    fi
}

# Installs those of the named Debian packages that are missing. Without apt, lists them all.
need_packages() {
    if ! has_apt; then
        say "This is not Debian. Make sure that you have your distribution's counterparts of:"
        printf '    %s\n' "$@"
        return
    fi
    local package missing=()
    for package in "$@"; do
        [[ $package == *:* ]] || package+=":$(dpkg --print-architecture) $package:all"
        # shellcheck disable=SC2086 # A package is either of this architecture or of all.
        if [[ $(dpkg-query -W -f ' ${db:Status-Status}' $package 2>/dev/null) != *" installed"* ]]; then
            missing+=("${package%%:"$(dpkg --print-architecture)"*}")
        fi
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    say "Installing: ${missing[*]}"
    if [[ ${missing[*]} == *:i386* ]]; then
        as_root dpkg --add-architecture i386
    fi
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends -o Dpkg::Use-Pty=0 "${missing[@]}"
}

need_cargo() {
    has cargo || PATH="${CARGO_HOME:-$HOME/.cargo}/bin:$PATH"
    has cargo || fail "cargo is not installed. Install Rust from https://rustup.rs and try again."
}

need_rust_component() {
    local subcommand=$1 component=$2
    cargo "$subcommand" --version >/dev/null 2>&1 && return
    say "Installing: $component (with rustup)"
    rustup component add "$component"
}

knows_target() {
    compgen -G "$("$1" --print target-libdir --target "$2" 2>/dev/null)/libstd-*" >/dev/null
}

knows_i686() {
    knows_target "$1" i686-unknown-linux-gnu
}

# Makes sure that a rustc can build for i686: rustup's, or else Debian's, which the build finds
# in LV2BRIDGE_RUSTC_32.
need_32bit_toolchain() {
    need_packages gcc-multilib
    knows_i686 rustc && return
    say "Installing: Rust's i686 target (with rustup)"
    if has rustup && rustup target add i686-unknown-linux-gnu; then
        return
    fi
    need_packages rustc-web libstd-rust-web-dev:i386
    knows_i686 /usr/bin/rustc || fail "no rustc here builds for i686-unknown-linux-gnu. Add that target and try again."
    export LV2BRIDGE_RUSTC_32=/usr/bin/rustc
}

# Unpacks Debian's i386 builds of the named packages under target/i386. Installing them would
# replace the 64-bit ones.
need_i386_files() {
    local root=$target_dir/i386 package missing=()
    for package in "$@"; do
        [ -e "$root/unpacked/$package" ] || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    if ! has_apt; then
        say "This is not Debian. Unpack Debian 12's i386 builds of these into $root:"
        printf '    %s\n' "${missing[@]}"
        return
    fi
    say "Unpacking into $root: ${missing[*]/%/:i386}"
    mkdir -p "$root/unpacked"
    (
        cd "$root/unpacked" || exit
        download() { apt-get download -qq -o APT::Sandbox::User="$(id -un)" "${missing[@]/%/:i386}"; }
        download || { as_root apt-get update -qq && download; } || exit
        for package in "${missing[@]}"; do
            dpkg -x "$package"_*.deb "$root" && rm "$package"_*.deb && touch "$package" || exit
        done
    )
}

# Makes sure that the servers for both word sizes of ARM can be built here.
need_arm_toolchain() {
    need_packages "${arm_packages[@]}"
    local target
    for target in aarch64-unknown-linux-gnu armv7-unknown-linux-gnueabihf; do
        knows_target rustc $target && continue
        say "Installing: Rust's $target target (with rustup)"
        rustup target add $target
    done
}

# Unpacks Debian's builds of the named packages for an architecture, and all that they depend on, under
# target/ARCHITECTURE. The system's own package lists stay as they are.
need_sysroot() {
    local architecture=$1 root=$target_dir/$1 package
    shift
    local state=$root/unpacked mark
    mark=$state/$(cksum <<<"$*" | cut -d' ' -f1)
    [ ! -e "$mark" ] || return 0
    has_apt || fail "this is not Debian. Unpack Debian 12's $architecture builds of $* into $root, with all they need, and create $mark."
    say "Unpacking into $root: ${*/%/:$architecture}"
    mkdir -p "$state"/{lists,archives}/partial
    touch "$state/status"
    local apt=(apt-get -qq -o APT::Architecture="$architecture" -o APT::Architectures="$architecture"
        -o APT::Sandbox::User="$(id -un)" -o Debug::NoLocking=true -o Dir::Cache="$state"
        -o Dir::State="$state" -o Dir::State::status="$state/status")
    "${apt[@]}" update
    "${apt[@]}" install -y --download-only --no-install-recommends "$@"
    for package in "$state"/archives/*.deb; do
        dpkg -x "$package" "$root"
    done
    rm -r "$state"/{lists,archives}
    touch "$mark"
}

# Has cargo build for arm64 with --target, and run the result under an emulator.
use_arm64_toolchain() {
    need_arm_toolchain
    need_packages qemu-user-static binutils-aarch64-linux-gnu
    need_sysroot arm64 liblilv-dev lilv-utils mda-lv2
    export CC_aarch64_unknown_linux_gnu=clang
    export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUSTFLAGS="-Clink-arg=--target=aarch64-linux-gnu -Clink-arg=-fuse-ld=lld -Clinker=clang"
    export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER="qemu-aarch64-static -L $target_dir/arm64"
}
