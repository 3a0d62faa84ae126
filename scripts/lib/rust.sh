# shellcheck shell=bash
# Finds a Rust toolchain, or unpacks Debian's into the cache.

# shellcheck source=scripts/lib/cache.sh
source "$(dirname "${BASH_SOURCE[0]}")/cache.sh"
# shellcheck source=scripts/lib/debian.sh
source "$(dirname "${BASH_SOURCE[0]}")/debian.sh"

RUST_NEEDED=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$(dirname "${BASH_SOURCE[0]}")/../../Cargo.toml")

# Succeeds if a recent cargo and a C compiler are on PATH afterwards.
# Debian's toolchain comes with clippy and rustfmt.
need_rust() {
  command -v cc >/dev/null || need_packages gcc libc6-dev || return
  [[ -e /etc/ssl/certs/ca-certificates.crt ]] || need_packages ca-certificates || true
  rust_is_usable && return
  # rustup's folder is missing from PATH under sudo, and just after rustup was installed.
  local with_rustup=${CARGO_HOME:-$HOME/.cargo}/bin:$PATH
  if PATH=$with_rustup rust_is_usable; then
    export PATH=$with_rustup
  else
    use_debian_rust
  fi
}

rust_is_usable() {
  local version
  cargo --version &>/dev/null && version=$(rustc --version 2>/dev/null | cut -d' ' -f2) &&
    printf '%s\n' "$RUST_NEEDED" "$version" | sort --check=quiet --version-sort
}

# Puts Debian's toolchain first on PATH. Unlike rustup's, it always has the standard library's source.
use_debian_rust() {
  local root=$EDIFY_CACHE/rust-for-$RUST_NEEDED
  cached "${root##*/}" unpack_debian_rust || return
  export PATH=$root/usr/bin:$PATH
  export LD_LIBRARY_PATH=$root/usr/lib:$root/usr/lib/$HOSTTYPE-linux-gnu${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
  rust_is_usable && return
  echo "The toolchain in $root does not run, or is older than Rust $RUST_NEEDED." >&2
  echo "Delete that folder to fetch it again, or install rustup and its musl targets." >&2
  return 1
}

unpack_debian_rust() {
  # Stable Debian keeps a recent Rust for its browsers, under other names.
  local web=-web library
  private_apt apt-cache show rustc-web &>/dev/null || web=
  library=$(dependencies_matching "libstd-rust$web-dev" '^libstd-rust') &&
    unpack_packages_to_run . {rustc,cargo,rustfmt}"$web" "rust$web"-{src,clippy} "libstd-rust$web-dev" "$library"
}
