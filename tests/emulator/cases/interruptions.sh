# shellcheck shell=bash
# Reboots, a pulled cable and a power cut.

note_crossings() {
  local times
  times=$(sed -n 's/^Sent .* bytes, \([0-9.]*\) times.*/\1/p' screen)
  note "$1 crossed the wire $times times"
  awk -v times="$times" 'BEGIN { exit !(times > 0.9 && times < 1.25) }' || fail "That should be about once."
}

test_stages_across_reboots() {
  mkdir -p package disks
  noise recovery 100000 >package/recovery.img
  noise boot 100000 >package/boot.img
  { printf boot-recovery && head -c 2035 /dev/zero && printf "the bootloader's"; } >disks/misc.img
  truncate -s 1M disks/misc.img
  write_script package <<'SCRIPT'
ui_print("Stage [" + get_stage("/dev/block/by-name/misc") + "]");
if get_stage("/dev/block/by-name/misc") == "2/3" then
  package_extract_file("recovery.img", "/dev/block/by-name/recovery");
  set_stage("/dev/block/by-name/misc", "3/3");
  reboot_now("/dev/block/by-name/misc", "recovery");
else if get_stage("/dev/block/by-name/misc") == "3/3" then
  package_extract_file("boot.img", "/dev/block/by-name/boot");
  set_stage("/dev/block/by-name/misc", "");
else
  package_extract_file("recovery.img", "/dev/block/by-name/boot");
  set_stage("/dev/block/by-name/misc", "2/3");
  reboot_now("/dev/block/by-name/misc", "");
endif;
endif;
SCRIPT
  pack armv7 package.zip package
  sideload 0 package.zip
  expect_equal "$(grep -c 'The guest rebooted' screen)" 2
  expect_text screen 'Stage [3/3]'
  expect_text disks/console.log "Restarting system with command 'recovery'"
  expect_start disks/recovery.img package/recovery.img
  expect_start disks/boot.img package/boot.img
  # As in stock, an empty stage is one NUL over the start of "3/3".
  expect_equal "$(tr -d '\0' <disks/misc.img)" "/3the bootloader's"
}

test_cable_pulled_then_rerun() {
  mkdir new disks
  truncate -s 6M disks/system.img
  noise system $((6 * MIB)) >new/system.img
  noise vendor $((6 * MIB)) >new/vendor.img
  pack aarch64 full.zip --images new
  sideload 7 full.zip --pull-cable-after $((9 * MIB))
  # System's data had all arrived, but nothing is written until vendor's has been checked too.
  expect_text screen 'Pulling the cable.' 'cannot read /sideload/package.zip' 'Nothing was changed.'
  cmp -n $((6 * MIB)) disks/system.img /dev/zero

  sideload 0 full.zip
  expect_start disks/system.img new/system.img
  expect_start disks/vendor.img new/vendor.img
  note_crossings "A full OTA"
}

test_power_cut_then_resume() {
  mkdir old new disks
  noise system $((32 * MIB)) >old/system.img
  edited old/system.img >new/system.img
  pack aarch64 incremental.zip --images new --source old
  cp old/system.img disks
  # A small cache forces several batches, so that some are durable when the power goes.
  mke2fs -q -t ext4 -b 4096 disks/cache.img 16M

  sideload 124 incremental.zip --cut-power-at 50
  if cmp -s disks/system.img old/system.img || cmp -s disks/system.img new/system.img; then
    fail "The power cut missed the update."
  fi
  sideload 0 incremental.zip --after 'find /cache -type f | sed "s/^/left behind: /"'
  cmp disks/system.img new/system.img
  if grep 'left behind' screen; then fail "The cache was not cleaned."; fi
}

test_incremental_in_one_pass() {
  mkdir old new disks
  noise system $((16 * MIB)) >old/system.img
  { edited old/system.img && noise more $((4 * MIB)); } >new/system.img
  pack armv7 incremental.zip --images new --source old
  cp old/system.img disks
  truncate -r new/system.img disks/system.img
  sideload 0 incremental.zip
  cmp disks/system.img new/system.img
  note_crossings "An incremental OTA"
}
