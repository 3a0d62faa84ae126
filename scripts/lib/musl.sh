# shellcheck shell=bash
# Builds static musl programs, with rustup's targets or else from Debian's packages.

# shellcheck source=scripts/lib/rust.sh
source "$(dirname "${BASH_SOURCE[0]}")/rust.sh"

declare -A RUST_TARGET=(
  [x86_64]=x86_64-unknown-linux-musl [aarch64]=aarch64-unknown-linux-musl [armv7]=armv7-unknown-linux-musleabihf
)
declare -A GNU_TARGET=([x86_64]=x86_64-linux-gnu [aarch64]=aarch64-linux-gnu [armv7]=arm-linux-gnueabihf)
declare -A DEBIAN_ARCH=([x86_64]=amd64 [aarch64]=arm64 [armv7]=armhf)
declare -A CPU_FLAG=(
  # The target turns NEON off but still uses its 32 registers. Chips without NEON, such as Tegra 2, have 16.
  [armv7]=-Ctarget-feature=-d32
  # Outline atomics use LSE where the kernel advertises it, and the Exynos 9810's does so for cores that lack it.
  [aarch64]='-Ctarget-feature=-outline-atomics,+fix-cortex-a53-835769'
)
declare -A C_CPU_FLAGS=([aarch64]='-mno-outline-atomics -mfix-cortex-a53-835769')
# For the code that comes compiled: musl and libgcc.
declare -A CPU_LINK_FLAG=([aarch64]='-Clink-arg=-Wl,--fix-cortex-a53-835769')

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
    # rustup's standard library for it is compiled with outline atomics.
    [[ $arch != aarch64 ]] || return
    compgen -G "$(rustc --print sysroot)/lib/rustlib/${RUST_TARGET[$arch]}/lib/libstd-*.rlib" >/dev/null || return
  done
}

# Makes a compiler for these architectures the one on PATH. Call it before the functions below.
need_musl_targets() {
  rust_has_targets "$@" && return
  use_debian_rust || return
  local arch job jobs=() status=0
  for arch; do
    cached "$(sysroot_name "$arch")" make_sysroot "$arch" &
    jobs+=($!)
  done
  for job in "${jobs[@]}"; do
    wait "$job" || status=1
  done
  return "$status"
}

# Compiled libraries suit only the compiler that made them.
sysroot_name() {
  echo "sysroot-$1-$(sha1sum <<<"$(rustc --version)${CPU_FLAG[$1]-}" | cut -c1-8)"
}

# Builds what rustup's musl target would bring.
make_sysroot() {
  local libraries=$PWD/lib/rustlib/${RUST_TARGET[$1]}/lib
  mkdir -p work "$libraries/self-contained" && unpack_musl "$1" "$libraries/self-contained" &&
    (cd work && build_standard_library "$1" "$libraries") && rm -rf work
}

unpack_musl() {
  local gnu=${GNU_TARGET[$1]} debian=${DEBIAN_ARCH[$1]} libraries=$2 unwinder object
  unwinder=$(private_apt apt-cache search --names-only '^libunwind-[0-9]+-dev$' | cut -d' ' -f1 | sort -V | sed -n 1p)
  unpack_packages work "musl-dev:$debian" "$unwinder:$debian" && mv work/usr/include/*-musl* include &&
    cp work/usr/lib/*-musl*/*.[oa] work/usr/lib/llvm-*/lib/libunwind.a "$libraries" || return
  for object in crt{begin,end}{,S}.o; do
    cp "$("$gnu-gcc" -print-file-name="$object")" "$libraries" || return
  done
  # Debian built the unwinder for glibc. It needs this only to print its own diagnostics.
  echo 'int __fprintf_chk(void) { return 0; }' | "$gnu-gcc" -w -xc -c - -o work/glibc.o &&
    "$gnu-ar" rs "$libraries/libunwind.a" work/glibc.o
}

# The result is bitcode without backtraces: it serves programs that use LTO and abort on panic.
build_standard_library() {
  local target=${RUST_TARGET[$1]} libraries=$2 flags
  flags=--remap-path-prefix=$(rustc --print sysroot)=rust${CPU_FLAG[$1]+$'\x1f'}${CPU_FLAG[$1]-}
  touch empty.rs && cat >Cargo.toml <<MANIFEST || return
package = { name = "empty", edition = "2024" }
lib = { path = "empty.rs" }
profile.release = { lto = true, codegen-units = 1, panic = "abort" }
workspace = {}
MANIFEST
  RUSTC_BOOTSTRAP=1 CARGO_ENCODED_RUSTFLAGS=$flags \
    cargo build --quiet --release --target "$target" --target-dir . -Zbuild-std=std,panic_abort -Zbuild-std-features= &&
    rm "$target"/release/deps/libempty* && cp "$target"/release/deps/*.{rlib,rmeta} "$libraries"
}

# Prints rustc's flags for ARCH, one a line.
musl_rust_flags() {
  printf '%s\n' "-Clinker=${GNU_TARGET[$1]}-gcc" -Clink-self-contained=yes -Clink-arg=-lgcc \
    "--remap-path-prefix=${CARGO_HOME:-$HOME/.cargo}=cargo"
  # Nothing unwinds or relocates the program, so it need not carry tables for either.
  printf '%s\n' -Cforce-unwind-tables=no -Crelocation-model=static \
    ${CPU_FLAG[$1]+"${CPU_FLAG[$1]}"} ${CPU_LINK_FLAG[$1]+"${CPU_LINK_FLAG[$1]}"}
  rust_has_targets "$1" || echo "--sysroot=$EDIFY_CACHE/$(sysroot_name "$1")"
}

musl_c_flags() {
  if rust_has_targets "$1"; then
    # rustup brings no headers. glibc's serve for zlib, once they stop asking for glibc's own functions.
    echo -U_FORTIFY_SOURCE
  else
    echo "-nostdinc -isystem '$EDIFY_CACHE/$(sysroot_name "$1")/include'" \
      "-isystem '$("${GNU_TARGET[$1]}-gcc" -print-file-name=include)'"
  fi
}

# Builds update-binary for each ARCH in one cargo run, so that the single-threaded link steps overlap.
build_updaters() (
  local arch target options=()
  # These would replace our flags, and could raise the baseline CPU.
  unset RUSTFLAGS CARGO_ENCODED_RUSTFLAGS CFLAGS
  export CC_SHELL_ESCAPED_FLAGS=1
  for arch; do
    target=${RUST_TARGET[$arch]}
    export "CC_${target//-/_}=${GNU_TARGET[$arch]}-gcc" "CFLAGS_${target//-/_}=$(musl_c_flags "$arch") ${C_CPU_FLAGS[$arch]-}"
    options+=(--target "$target" --config "target.$target.rustflags=[$(musl_rust_flags "$arch" | sed "s/.*/'&',/")]")
  done
  cargo build --locked --release --no-default-features --bin update-binary --target-dir "$STATIC_TARGET_DIR" "${options[@]}"
)
