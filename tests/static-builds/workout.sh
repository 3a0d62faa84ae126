# shellcheck shell=bash
# One package that uses every family of builtins, and the partitions that it starts from.

# Leaves package.zip and disks/.
make_workout() {
  local old new salt=5a17 root
  mkdir -p package/files/bin full old new disks
  seq 300000 >full/system.img
  truncate -s "$MIB" full/system.img
  noise vendor "$MIB" >old/vendor.img
  edited old/vendor.img >new/vendor.img
  noise boot 160000 >old.boot
  edited old.boot >new.boot
  add_block_data package full
  add_block_data package new old
  bsdiff old.boot new.boot package/boot.p
  seq 20000 >package/files/numbers
  printf '%s\n' '#!/sbin/sh' 'echo "ui_print a child ran" >&3' >package/files/bin/child
  empty_super >package/super_empty.img
  printf '%s\n' 'add product default' "resize product $MIB" >package/op_list

  cp old/vendor.img disks
  cp old.boot disks/boot.img
  truncate -s 2M disks/{system,vendor,boot,misc}.img
  truncate -s 16M disks/userdata.img
  truncate -s "$SUPER_SIZE" disks/super.img

  # The hash tree of one pair of blocks.
  salted() { { from_hex "$salt" && cat; } | sha256sum | cut -c1-64; }
  block() { dd if=full/system.img bs="$BLOCK" skip="$1" count=1 status=none; }
  root=$({ from_hex "$(block 0 | salted)$(block 1 | salted)" && head -c $((BLOCK - 64)) /dev/zero; } | salted)
  printf '%s\n' 4 1 0 0 "compute_hash_tree 2,300,301 2,0,2 sha256 $salt $root" >package/tree.transfer.list
  touch package/tree.{new,patch}.dat

  old=$(size_and_sha1 old.boot) new=$(size_and_sha1 new.boot)
  write_script package <<SCRIPT
show_progress(1.0, 0);
assert(getprop("ro.product.device") == "emulator");
assert(block_image_update("/dev/block/by-name/system", $(block_arguments package system)));
assert(block_image_update("/dev/block/by-name/system", $(block_arguments package tree)));
assert(block_image_verify("/dev/block/by-name/vendor", $(block_arguments package vendor)));
assert(block_image_update("/dev/block/by-name/vendor", $(block_arguments package vendor)));
assert(apply_patch_space(4096));
assert(patch_partition("EMMC:/dev/block/by-name/boot:$new", "EMMC:/dev/block/by-name/boot:$old", package_extract_file("boot.p")));
assert(format("ext4", "EMMC", "/dev/block/by-name/userdata", "0", "/data"));
assert(mount("ext4", "EMMC", "/dev/block/by-name/userdata", "/data"));
assert(package_extract_dir("files", "/data/new"), package_extract_dir("files", "/data/doomed"));
assert(rename("/data/new/numbers", "/data/moved/numbers"), symlink("numbers", "/data/moved/link"));
assert(delete_recursive("/data/doomed") == "1");
set_metadata_recursive("/data/moved", "uid", 1000, "gid", 2000, "dmode", 0750, "fmode", 0640);
set_perm(0, 0, 0755, "/data/new/bin/child");
assert(run_program("/data/new/bin/child") == "0");
assert(unmount("/data"));
assert(wipe_block_device("/dev/block/by-name/misc", "4096"), set_stage("/dev/block/by-name/misc", "1/2"));
if getprop("test.has_mapper") then
  assert(update_dynamic_partitions(package_extract_file("op_list"), package_extract_file("super_empty.img")));
  assert(package_extract_file("files/numbers", map_partition("product")), unmap_partition("product"));
endif;
sleep(0);
SCRIPT
  pack "$1" package.zip package
}

check_workout() {
  expect_text screen 'a child ran'
  expect_start disks/system.img full/system.img
  expect_start disks/vendor.img new/vendor.img
  expect_start disks/boot.img new.boot
  expect_text disks/misc.img 1/2
  e2fsck -fn disks/userdata.img
  debugfs -R 'cat /moved/numbers' disks/userdata.img | cmp - package/files/numbers
  debugfs -R 'ls -p /moved' disks/userdata.img >listing
  expect_text listing /100640/1000/2000/numbers/ /120777/0/0/link/
}
