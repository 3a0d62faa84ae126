# shellcheck shell=bash
# The emulator itself: the other tests mean nothing unless it passes failures on.

test_emulator_runs_the_updater_in_the_zip() {
  shell_package <<'SCRIPT'
echo "ui_print $* on $(grep /sideload /proc/mounts | cut -d' ' -f3) has $(sha1sum <"$3")" >&3
printf 'progress 0.5 0\nprogress 0.4 0\nset_progress 0.5\nnonsense\n' >&3
echo "for the log"
exit 42
SCRIPT
  sideload 42 package.zip
  expect_text screen "3 3 /sideload/package.zip on fuse has $(sha1 package.zip)" ' 70%' 'bad command from the updater: nonsense'
  expect_text disks/recovery.log 'for the log'
}

test_emulator_hides_what_real_recoveries_hide() {
  local long
  long=$(printf 'long/%.0s' {1..30})
  write_script package <<'SCRIPT'
ui_print(concat("Found ", getprop("ro.product.device"), ",", getprop("ro.product.model"), ",", getprop("ro.build.product")));
ui_print(concat("Found ", getprop("ro.boot.x"), ",", getprop("a.b"), ",", getprop("a.c"), ",", getprop("ro.build.fingerprint")));
SCRIPT
  pack aarch64 package.zip package
  # shellcheck disable=SC2016 # Expanded in the guest.
  sideload 0 package.zip --prop ro.boot.x=1 --prop a.b=2 --prop "ro.build.fingerprint=$long" \
    --before 'ls /dev/__properties__ /dev/block/mapper || true; echo "Files name it $(grep -c device= /default.prop) times."'
  expect_text screen 'Found emulator,QEMU,emulator' "Found 1,2,,$long" 'Files name it 0 times.' \
    "__properties__': Permission denied" 'mapper: No such file'
}

test_emulator_fails_with_the_after_commands() {
  shell_package </dev/null
  sideload 125 package.zip --after 'false; true'
  expect_text screen 'The --after commands ended with status 1.'
}

test_emulator_refuses_bad_arguments() {
  pack armv7 arm.zip "$PROJECT/test-packages/kernel-flash"
  touch empty.zip
  refused() { sideload 125 "${@:2}" && expect_text screen "$1"; }
  refused 'No such package: absent.zip' absent.zip
  refused 'is not a zip with' empty.zip
  refused 'one package at a time' arm.zip empty.zip
  refused 'does not run on the amd64 guest' arm.zip --mtd
  refused 'Only the amd64 guest has MTD.' arm.zip --mtd --guest arm64
  refused '--cut-power-at needs a number, not half.' arm.zip --cut-power-at half
  refused 'Cannot use --prop name.' arm.zip --prop name
}
