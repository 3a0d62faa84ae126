# shellcheck shell=bash
# What `edify pack --super` generates, on the kernel's device-mapper.

# expect_extents IMAGE START+LENGTH...: these MiB of super, one after another, are the image.
expect_extents() {
  local extent
  for extent in "${@:2}"; do
    dd if=disks/super.img bs=1M skip="${extent%+*}" count="${extent#*+}" status=none
  done | cmp - "$1"
}

test_generated_dynamic_full_then_incremental() {
  mkdir old new disks
  noise system $((2 * MIB)) >old/system.img
  noise vendor $((3 * MIB)) >old/vendor.img
  noise boot 100000 >old/boot.img
  { edited old/system.img && noise more $((2 * MIB)); } >new/system.img
  tail -c "$MIB" old/vendor.img >new/vendor.img
  edited old/boot.img >new/boot.img
  # The group has no room for system to grow until vendor has shrunk.
  empty_super $((5 * MIB)) system vendor >super_empty.img
  pack aarch64 full.zip --images old --super super_empty.img --device emulator
  pack armv7 incremental.zip --images new --source old --super super_empty.img
  truncate -s "$SUPER_SIZE" disks/super.img

  sideload 0 full.zip
  expect_extents old/system.img 1+2
  expect_extents old/vendor.img 3+3
  sideload 0 incremental.zip
  expect_extents new/system.img 1+2 4+2
  expect_extents new/vendor.img 3+1
  expect_start disks/boot.img new/boot.img
}
