# shellcheck shell=bash
# Formats, mounts and fills each filesystem, then has the kernel and the checkers read it back.

fill_filesystems() {
  local volume type name
  mkdir -p package/files/nested disks
  noise file 300000 >package/files/nested/Long-file-name.bin
  truncate -s 64M disks/firmware.img
  truncate -s 128M disks/userdata.img
  for volume in ext4:system f2fs:userdata vfat:firmware; do
    type=${volume%:*} name=${volume#*:}
    cat <<SCRIPT
assert(format("$type", "EMMC", "/dev/block/by-name/$name", "-16384", "/$name"));
assert(mount("$type", "EMMC", "/dev/block/by-name/$name", "/$name"));
assert(package_extract_dir("files", "/$name"));
if "$type" != "vfat" then
  symlink("nested/Long-file-name.bin", "/$name/link");
  set_metadata("/$name/nested/Long-file-name.bin", "uid", 1000, "gid", 2000, "mode", 04750);
endif;
assert(unmount("/$name"));
assert(mount("ext4", "EMMC", "/dev/block/by-name/$name", "/$name"), unmount("/$name"));
SCRIPT
  done | write_script package
  pack "$1" package.zip package
  # shellcheck disable=SC2016 # Expanded in the guest.
  sideload 0 package.zip "${@:2}" --after '
    cd /dev/block/by-name
    { /sbin/e2fsck -fn system && /sbin/fsck.f2fs --dry-run -f userdata && /sbin/fsck.fat -n firmware; } >&2
    for name in system userdata firmware; do
      mount -r $PWD/$name /mnt
      echo $(grep " /mnt " /proc/mounts | cut -d" " -f3) $(sha1sum </mnt/nested/Long-file-name.bin) \
        $([ ! -e /mnt/link ] || stat -Lc "%u %g %a" /mnt/link)
      umount /mnt
    done'
  local hash
  hash=$(sha1 package/files/nested/*)
  expect_text screen "ext4 $hash - 1000 2000 4750" "f2fs $hash - 1000 2000 4750" "vfat $hash -"
}

test_filesystems_on_aarch64() { fill_filesystems aarch64; }

test_filesystems_on_armv7_without_mke2fs() { fill_filesystems armv7 --before 'rm -f /sbin/mke2fs /bin/mke2fs'; }
