# shellcheck shell=bash
# The least that each build may assume of its kernel, its CPU and its memory.

# The emulator has a real kernel for every architecture, so the filter meets the updater's own calls.
install_on_old_kernel() {
  make_workout "$1"
  cp "$PROJECT/dist/update-binary-$1" updater
  "${GNU_TARGET[$1]}-gcc" -static -Os -s -Wall -Werror "$PROJECT/tests/static-builds/old-kernel.c" -o old-kernel
  shell_package updater old-kernel <<'SCRIPT'
/sbin/unzip -q "$3" updater old-kernel -d /tmp
exec /tmp/old-kernel /tmp/updater "$@"
SCRIPT
  sideload 0 package.zip --guest "$2" --prop test.has_mapper=1
  check_workout
  cmp -n "$(stat -c %s package/files/numbers)" -i "$MIB:0" disks/super.img package/files/numbers
}

test_linux_3_0_calls_on_aarch64() { install_on_old_kernel aarch64 arm64; }
test_linux_3_0_calls_on_armv7() { install_on_old_kernel armv7 arm64; }
test_linux_3_0_calls_on_x86_64() { install_on_old_kernel x86_64 amd64; }

# QEMU disassembles the code that it is about to run, so dead code does not count.
LOG_CODE=(-d in_asm -D /tmp/code)

# under_qemu ARCH [QEMU_OPTION]...: installs package.zip on loop devices over disks/.
under_qemu() {
  local image partitions=()
  ((EUID == 0)) || skip "Loop devices need root."
  mkdir -p root/tmp
  cp "$PROJECT/dist/update-binary-$1" root/tmp/update-binary
  cp "$(command -v "qemu-${1%v7}-static")" root/qemu
  cp "$GUEST_SOURCES/guest/default.prop" root
  ln -f package.zip root
  for image in disks/*.img; do
    partitions+=("$(basename "$image" .img)=$image")
  done
  expect_status 0 timeout 600 time -f %M -o peak-kib "$PROJECT/scripts/private-root" root "${partitions[@]}" -- \
    sh -c 'exec "$@" 3>&1' sh /qemu "${@:2}" /tmp/update-binary 3 3 /package.zip
}

test_armv7_without_neon() {
  local cpu=cortex-a9,neon=off
  echo 'void _start(void) { __asm__("vadd.i32 q0, q0, q0; mov r0, #0; mov r7, #1; svc 0"); }' |
    "${GNU_TARGET[armv7]}-gcc" -xc - -O -mfpu=neon -static -nostdlib -o neon
  qemu-arm-static -cpu cortex-a9 neon
  ulimit -c 0
  expect_status $((128 + $(kill -l ILL))) qemu-arm-static -cpu "$cpu" neon

  make_workout armv7
  under_qemu armv7 -cpu "$cpu" "${LOG_CODE[@]}"
  check_workout
  # QEMU's CPU keeps all 32 floating-point registers, where real ones without NEON have 16.
  expect_text root/tmp/code ' vmul.f64 '
  if grep -E ' v[a-z].*\bd(1[6-9]|[23][0-9])\b' root/tmp/code; then fail "That needs more than 16 registers."; fi
}

test_armv7_hashes_with_neon() {
  make_workout armv7
  under_qemu armv7 -cpu cortex-a9 "${LOG_CODE[@]}"
  check_workout
  expect_text root/tmp/code ' vsli.32 '
}

test_armv7_finds_sha_instructions() {
  make_workout armv7
  under_qemu armv7 -cpu max "${LOG_CODE[@]}"
  check_workout
  expect_text root/tmp/code ' sha1c.32 '
}

test_x86_64_without_extensions() {
  make_workout x86_64
  under_qemu x86_64 -cpu qemu64,-pni,-cx16
  check_workout
}

test_aarch64_finds_sha_and_crc_instructions() {
  make_workout aarch64
  under_qemu aarch64 -cpu cortex-a53 "${LOG_CODE[@]}"
  check_workout
  expect_text root/tmp/code ' sha1c ' ' sha256h ' ' crc32x '
}

test_armv7_beyond_4_gib_in_little_memory() {
  local far=$(((4096 + 64) * MIB / BLOCK)) size=$((96 * MIB)) hash
  mkdir disks
  noise small "$MIB" >system.new.dat
  hash=$(sha1 system.new.dat)
  yes 'a large image' | head -c "$size" >boot.img || [[ -s boot.img ]]
  # The first command straddles the 4 GiB mark, and the second copies those blocks further on.
  printf '%s\n' 4 256 0 0 'new 2,1048448,1048704' >system.transfer.list
  printf '%s\n' 4 256 0 0 "move $hash 2,$far,$((far + 256)) 256 2,1048448,1048704" >move.list
  touch system.patch.dat nothing
  write_script . <<SCRIPT
assert(block_image_update("/dev/block/by-name/system", $(block_arguments . system)));
assert(block_image_update("/dev/block/by-name/system", package_extract_file("move.list"), "nothing", "nothing"));
assert(range_sha1("/dev/block/by-name/system", "2,$far,$((far + 256))") == "$hash");
assert(package_extract_file("boot.img", "/dev/block/by-name/boot"));
SCRIPT
  truncate -s 4100M padding
  truncate -s 5G disks/system.img
  truncate -s "$size" disks/boot.img
  zip -q0r - padding META-INF system.* move.list nothing boot.img | dd of=package.zip bs=1M iflag=fullblock conv=sparse status=none

  under_qemu armv7
  note "peak memory, QEMU's own included: $(<peak-kib) KiB"
  (($(<peak-kib) * 1024 < size * 2 / 3)) || fail "The updater seems to hold boot.img in memory."
  cmp -n "$MIB" -i $((1048448 * BLOCK)):0 disks/system.img system.new.dat
  cmp -n "$MIB" -i $((far * BLOCK)):0 disks/system.img system.new.dat
  # Offsets cut to 32 bits would land here.
  cmp -n $((128 * MIB)) disks/system.img /dev/zero
  cmp disks/boot.img boot.img
}
