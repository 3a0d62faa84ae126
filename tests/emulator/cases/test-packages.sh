# shellcheck shell=bash
# Every folder in test-packages/ is sideloaded and must succeed. check_NAME looks at what it did.

install_test_package() {
  local source=$PROJECT/test-packages/$1 check=check_${1//-/_}
  mkdir disks
  printf 'QC_IMAGE_VERSION_STRING=TZ.BF.4.0.7-00123\n' >disks/tz.img
  truncate -s 1M disks/tz.img
  pack aarch64 package.zip "$source"
  sideload 0 package.zip --prop ro.product.device=demo
  declare -F "$check" >/dev/null || fail "$check is missing from ${BASH_SOURCE[0]}"
  "$check" "$source"
}

for package in "$PROJECT"/test-packages/*/; do
  package=$(basename "$package")
  eval "test_package_${package//[^a-z0-9]/_}() { install_test_package ${package@Q}; }"
done

check_kernel_flash() {
  expect_start disks/boot.img "$1/boot.img"
  expect_text screen 'Flashing the kernel...' '100%' 'Done.'
}

check_full_ota() {
  local data=$1/system.new.dat
  # The list puts its first new block last, and zeroes the two between.
  { tail -c "$BLOCK" "$data" && head -c $((2 * BLOCK)) /dev/zero && head -c "$BLOCK" "$data"; } >system.img
  expect_start disks/system.img system.img
  expect_start disks/boot.img "$1/boot.img"
}

check_file_install() {
  e2fsck -fn disks/system.img
  debugfs -R 'cat /bin/hello' disks/system.img | cmp - "$1/system/bin/hello"
  debugfs -R 'ls -p /bin' disks/system.img >listing
  expect_text listing /100755/0/2000/hello/ /120777/0/0/hi/
}

check_firmware_check() { expect_text screen 'The firmware is recent enough.'; }
