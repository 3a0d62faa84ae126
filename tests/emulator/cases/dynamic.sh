# shellcheck shell=bash
# Dynamic partitions on the kernel's device-mapper, with scripts shaped as LineageOS 21 generates them.

# release NAME SYSTEM_MIB VENDOR_MIB
release() {
  local name size
  mkdir -p "$1" tree
  noise library $((2 * MIB)) >tree/library
  noise "$1" 500000 >tree/app
  for name in system:"$2" vendor:"$3"; do
    size=${name#*:} name=${name%:*}
    echo "$name of the $1 release" >tree/build.prop
    mke2fs -q -t ext4 -b "$BLOCK" -O ^has_journal -d tree "$1/$name.img" "${size}M"
  done
  noise "$1 boot" 100000 >"$1.boot"
}

DEVICE_ASSERT='assert(getprop("ro.product.device") == "emulator" || getprop("ro.build.product") == "emulator" ||
  abort("E3004: This package is for device: emulator; this device is " + getprop("ro.product.device") + "."););'
APPLY_OPS='assert(update_dynamic_partitions(package_extract_file("dynamic_partitions_op_list"),
  package_extract_file("unsparse_super_empty.img")));'

update_logical() {
  echo "show_progress(0.400000, 0);"
  echo "block_image_update(map_partition(\"$2\"), $(block_arguments "$1" "$2")) || abort(\"E1001: Failed to update $2 image.\");"
}

verify_logical() {
  local device="map_partition(\"$2\")" ranges verify
  ranges=\"2,0,$(($(stat -c %s "old/$2.img") / BLOCK))\" verify="block_image_verify($device, $(block_arguments "$1" "$2"))"
  cat <<SCRIPT
if (range_sha1($device, $ranges) == "$(sha1 "old/$2.img")" || $verify) then
ui_print("Verified $2 image...");
else
check_first_block($device);
ifelse (block_image_recover($device, $ranges) && $verify, ui_print("$2 recovered successfully."), abort("E1004: $2 partition fails to recover"));
endif;
SCRIPT
}

make_full_dynamic() {
  add_block_data full old
  empty_super >full/unsparse_super_empty.img
  cp old.boot full/boot.img
  printf '%s\n' remove_all_groups "add_group main $((20 * MIB))" 'add system main' 'add vendor main' \
    "resize system $((8 * MIB))" "resize vendor $((8 * MIB))" >full/dynamic_partitions_op_list
  mkdir -p full/install/bin
  # shellcheck disable=SC2016 # Expanded in the guest.
  printf '%s\n' '#!/sbin/sh' 'mount -r -t "$3" "$2" /mnt && echo "ui_print $1: $(cat /mnt/build.prop)" >&3 && umount /mnt' \
    >full/install/bin/backuptool.sh
  write_script full <<SCRIPT
$DEVICE_ASSERT
package_extract_dir("install", "/tmp/install");
set_metadata_recursive("/tmp/install/bin", "uid", 0, "gid", 0, "dmode", 0755, "fmode", 0755);
map_partition("vendor");
map_partition("product");
run_program("/tmp/install/bin/backuptool.sh", "backup", map_partition("system"), "ext4");
$APPLY_OPS
$(update_logical full system && update_logical full vendor)
map_partition("vendor");
map_partition("product");
run_program("/tmp/install/bin/backuptool.sh", "restore", map_partition("system"), "ext4");
package_extract_file("boot.img", "/dev/block/by-name/boot");
set_progress(1.000000);
SCRIPT
  pack aarch64 full.zip full
}

# Vendor shrinks, so it is patched before the ops.
make_incremental_dynamic() {
  local boot=EMMC:/dev/block/by-name/boot names
  names="\"$boot:$(size_and_sha1 new.boot)\", \"$boot:$(size_and_sha1 old.boot)\""
  add_block_data incremental new old
  bsdiff old.boot new.boot incremental/boot.img.p
  printf '%s\n' "resize vendor $((6 * MIB))" "resize_group main $((24 * MIB))" "resize system $((16 * MIB))" \
    >incremental/dynamic_partitions_op_list
  write_script incremental <<SCRIPT
$DEVICE_ASSERT
patch_partition_check($names) || abort("E3005: boot has unexpected contents.");
apply_patch_space(16384) || abort("E3006: Not enough free space on /cache to apply patches.");
$(verify_logical incremental system && verify_logical incremental vendor && update_logical incremental vendor)
$APPLY_OPS
$(update_logical incremental system)
patch_partition($names, package_extract_file("boot.img.p")) || abort("E3008: Failed to apply patch to boot");
set_progress(1.000000);
SCRIPT
  pack armv7 incremental.zip incremental
}

# install_release ZIP RELEASE. The ops may leave vendor unmapped, so `check` maps the place where it must be.
install_release() {
  local name
  # shellcheck disable=SC2016 # Expanded in the guest.
  sideload 0 "$1" --after "size=$(($(stat -c %s "$2/vendor.img") / 512))" --after '
    /sbin/dmsetup table system | cut -d" " -f1-3,5
    /sbin/dmsetup create check --table "0 $size linear /dev/block/by-name/super 18432"
    for name in system check; do
      device=/dev/block/dm-$(/sbin/dmsetup info -c --noheadings -o minor $name)
      sha1sum <$device
      mount -r -t ext4 $device /mnt && cat /mnt/build.prop && umount /mnt
    done'
  for name in system vendor; do
    expect_text screen "$(sha1 "$2/$name.img")" "$name of the $2 release"
  done
  expect_start disks/boot.img "$2.boot"
}

test_dynamic_full_then_incremental() {
  release old 8 8
  release new 16 6
  make_full_dynamic
  make_incremental_dynamic
  mkdir disks
  truncate -s "$SUPER_SIZE" disks/super.img

  install_release full.zip old
  expect_text screen 'restore: system of the old release' '0 16384 linear 2048'
  install_release incremental.zip new
  # System grows into the space after the smaller vendor.
  expect_text screen '0 16384 linear 2048' '16384 16384 linear 30720'
  # A user who is unsure sends it again.
  install_release incremental.zip new
}
