# shellcheck shell=bash
# Raw flash. misc is mtdram; boot and recovery are nandsim, where boot's blocks 1, 4 and 5 are bad.

ERASE_BLOCK=$((128 * 1024))

# Prints guest commands that show NAME and the SHA-1 of the good blocks of /dev/mtdNUMBER.
show_flash() {
  local dump="/sbin/nanddump -q --bb=skipbad"
  # nanddump goes page by page, and mtdram's pages are single bytes.
  [[ $1 != misc ]] || dump="cat"
  echo "echo $1 \$($dump /dev/mtd$2 | sha1sum)"
}

# expect_flash NAME GOOD_BLOCKS IMAGE: the image, zeros to the end of its last block, and the rest erased.
expect_flash() {
  cp "$3" expected
  truncate -s "%$ERASE_BLOCK" expected
  head -c $(($2 * ERASE_BLOCK - $(stat -c %s expected))) /dev/zero | LC_ALL=C tr '\0' '\377' >erased
  expect_text screen "$1 $(cat expected erased | sha1)"
}

FILL_FLASH='dd if=/dev/zero of=/tmp/old bs=128k count=20 2>/dev/null
  cat /tmp/old >/dev/mtd0; /sbin/nandwrite -q /dev/mtd1 /tmp/old; /sbin/nandwrite -q /dev/mtd2 /tmp/old'

test_mtd_raw_writes() {
  mkdir package
  noise boot 1000000 >package/boot.img
  noise recovery 300000 >package/recovery.img
  noise misc 5000 >package/misc.img
  # It would fit, were it not for the bad blocks.
  truncate -s $((30 * ERASE_BLOCK)) package/large.img
  write_script package <<'SCRIPT'
assert(package_extract_file("boot.img", "/tmp/boot.img"), write_raw_image("/tmp/boot.img", "boot"));
assert(write_raw_image(package_extract_file("recovery.img"), "recovery"));
assert(write_raw_image(package_extract_file("misc.img"), "misc"));
assert(!write_raw_image(package_extract_file("large.img"), "boot"));
SCRIPT
  pack x86_64 package.zip package
  sideload 0 package.zip --mtd --before "$FILL_FLASH" \
    --after "$(show_flash misc 0 && show_flash boot 1 && show_flash recovery 2)"
  expect_flash misc 32 package/misc.img
  expect_flash boot 29 package/boot.img
  expect_flash recovery 32 package/recovery.img
  expect_text screen $((29 * ERASE_BLOCK))
  # The by-name partition of the same name stays blank.
  cmp -n "$MIB" disks/boot.img /dev/zero
}

test_mtd_patch_and_erase() {
  local old new
  mkdir package
  noise boot $((7 * ERASE_BLOCK + 16 * 100)) >package/old.img
  edited package/old.img >new.img
  bsdiff package/old.img new.img package/boot.p
  old=$(size_and_sha1 package/old.img) new=$(size_and_sha1 new.img)
  write_script package <<SCRIPT
assert(write_raw_image(package_extract_file("old.img"), "boot"));
assert(sha1_check(read_file("MTD:boot:$old"), "${old#*:}"));
assert(apply_patch_check("MTD:boot:$old:$new"), !apply_patch_check("MTD:boot:$new"));
assert(apply_patch("MTD:boot:$old:$new", "-", "${new#*:}", "${new%:*}", "${old#*:}", package_extract_file("boot.p")));
assert(apply_patch_check("MTD:boot:$new"));
assert(format("MTD", "misc"), format("yaffs2", "MTD", "recovery", "0", "/recovery"));
SCRIPT
  pack x86_64 package.zip package
  sideload 0 package.zip --mtd --before "$FILL_FLASH" \
    --after "$(show_flash misc 0 && show_flash boot 1 && show_flash recovery 2)" --after 'test ! -e /cache/saved.file'
  touch nothing
  expect_flash boot 29 new.img
  expect_flash misc 32 nothing
  expect_flash recovery 32 nothing
}

test_ubi_mount() {
  mkdir -p package/system
  noise file 300000 >package/system/file
  write_script package <<'SCRIPT'
assert(!mount("ubifs", "UBI", "absent", "/system"));
assert(mount("ubifs", "UBI", "system", "/system"));
assert(package_extract_dir("system", "/system"), unmount("/system"));
SCRIPT
  pack x86_64 package.zip package
  sideload 0 package.zip --mtd --after 'mount -t ubifs ubi0:system /mnt && sha1sum /mnt/file'
  expect_text screen "$(sha1 package/system/file)  /mnt/file" 'cannot mount ubi0:absent'
}
