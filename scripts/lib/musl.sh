# shellcheck shell=bash
# Builds static musl programs, with rustup's targets or else from Debian's packages.

# shellcheck source=scripts/lib/rust.sh
source "$(dirname "${BASH_SOURCE[0]}")/rust.sh"

declare -A RUST_TARGET=(
  [x86_64]=x86_64-unknown-linux-musl [aarch64]=aarch64-unknown-linux-musl [armv7]=armv7-unknown-linux-musleabihf
)
declare -A GNU_TARGET=([x86_64]=x86_64-linux-gnu [aarch64]=aarch64-linux-gnu [armv7]=arm-linux-gnueabihf)
declare -A DEBIAN_ARCH=([x86_64]=amd64 [aarch64]=arm64 [armv7]=armhf)

# Apart from other builds, because the compiler may be another one.
STATIC_TARGET_DIR=${CARGO_TARGET_DIR:-target}/static

need_c_compiler() {
  local gnu=${GNU_TARGET[$1]}
  if command -v "$gnu-gcc" >/dev/null; then
    return
  elif [[ $1 == "$HOSTTYPE" ]]; then
    need_packages gcc libc6-dev
  else
    need_packages "gcc-${gnu//_/-}" "libc6-dev-${DEBIAN_ARCH[$1]}-cross"
  fi
}

rust_has_targets() {
  local arch
  for arch; do
    compgen -G "$(rustc --print sysroot)/lib/rustlib/${RUST_TARGET[$arch]}/lib/libstd-*.rlib" >/dev/null || return
  done
}

# Gathers what rustup's musl targets would bring: musl, the start-up objects and an unwinder.
unpack_musl() {
  local gnu=${GNU_TARGET[$1]} debian=${DEBIAN_ARCH[$1]} unwinder object
  unwinder=$(private_apt apt-cache search --names-only '^libunwind-[0-9]+-dev$' | cut -d' ' -f1 | sort -V | sed -n 1p)
  unpack_packages packages "musl-dev:$debian" "$unwinder:$debian" && mkdir lib &&
    mv packages/usr/include/*-musl* include &&
    cp packages/usr/lib/*-musl*/*.[oa] packages/usr/lib/llvm-*/lib/libunwind.a lib || return
  for object in crt{begin,end}{,S}.o; do
    cp "$("$gnu-gcc" -print-file-name="$object")" lib || return
  done
  # Debian built the unwinder for glibc. It needs this only to print its own diagnostics.
  echo 'int __fprintf_chk(void) { return 0; }' | "$gnu-gcc" -w -xc -c - -o packages/glibc.o &&
    "$gnu-ar" rs lib/libunwind.a packages/glibc.o && rm -rf packages
}

# build_static ARCH... -- CARGO_ARGUMENT...
#
# One cargo run serves every architecture, so that their single-threaded link steps overlap.
build_static() (
  local arches=() options=() arch from_source=
  while [[ $1 != -- ]]; do
    arches+=("$1")
    shift
  done
  shift
  if ! rust_has_targets "${arches[@]}"; then
    use_debian_rust || exit
    from_source=yes
    export RUSTC_BOOTSTRAP=1
    # No features: a stripped program that aborts on panic has no use for backtraces.
    options+=("-Zbuild-std=std,panic_abort" -Zbuild-std-features=)
  fi
  # These would replace the flags below, and could raise the baseline CPU.
  unset RUSTFLAGS CARGO_ENCODED_RUSTFLAGS CFLAGS
  export CC_SHELL_ESCAPED_FLAGS=1
  for arch in "${arches[@]}"; do
    local target=${RUST_TARGET[$arch]} gcc=${GNU_TARGET[$arch]}-gcc musl=$EDIFY_CACHE/musl-$arch
    local c_flags=-U_FORTIFY_SOURCE
    local flags="'-Clinker=$gcc', '-Clink-self-contained=yes', '-Clink-arg=-lgcc'"
    flags+=", '--remap-path-prefix=${CARGO_HOME:-$HOME/.cargo}=cargo', '--remap-path-prefix=$EDIFY_CACHE=cache'"
    if [[ $from_source ]]; then
      cached "musl-$arch" unpack_musl "$arch" || exit
      flags+=", '-Lnative=$musl/lib'"
      c_flags+=" -nostdinc -isystem '$musl/include' -isystem '$("$gcc" -print-file-name=include)'"
    fi
    export "CC_${target//-/_}=$gcc" "CFLAGS_${target//-/_}=$c_flags"
    options+=(--target "$target" --config "target.$target.rustflags=[$flags]")
  done
  cargo build --locked --release --target-dir "$STATIC_TARGET_DIR" "${options[@]}" "$@"
)
