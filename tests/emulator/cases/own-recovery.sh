# shellcheck shell=bash
# `scripts/emulator install`. Real ramdisks are not ours to keep, so the one in stand-in/ takes their place.

make_stand_in() {
  mkdir -p ramdisk/{sbin,system/etc}
  (cd ramdisk && cpio --quiet -i sbin/busybox <"$GUEST_SYSTEM/root.cpio")
  cp "$GUEST_SOURCES/stand-in/init" ramdisk
  cp "$GUEST_SOURCES/stand-in/recovery" ramdisk/sbin
  ln -s /system/etc ramdisk/etc
  echo '/dev/block/platform/soc/phone.sdhci/by-name/boot /boot emmc defaults defaults' >ramdisk/system/etc/recovery.fstab
  echo ro.product.device=phone >ramdisk/default.prop
  chmod -R go-w ramdisk
  archive ramdisk >ramdisk.cpio
}

# boot_image VERSION RAMDISK [MKBOOTIMG_OPTION]...: leaves recovery.img.
boot_image() {
  noise linux 5000 >kernel
  mkbootimg --header_version "$1" --kernel kernel --dtb kernel --ramdisk "$2" -o recovery.img "${@:3}"
}

# install_in STATUS RECOVERY [ARGUMENT]...
install_in() {
  expect_status "$1" timeout 600 "$PROJECT/scripts/emulator" install package.zip --disks disks --recovery "${@:2}"
}

# Unpacks, with cpio, the ramdisk that the emulator finds in FILE. It must be the folder `ramdisk`.
expect_ramdisk() {
  rm -rf found && mkdir found
  PYTHONPATH=$PROJECT/scripts python3 -B -c 'import pathlib, sys, real_recovery.image as image
image.load(pathlib.Path(sys.argv[1])).ramdisk.write_cpio(sys.stdout.buffer)' "$1" | (cd found && cpio --quiet -i)
  diff -r --no-dereference ramdisk found
  [[ -x found/init && $(stat -c %a found/default.prop) == 644 ]] || fail "$1: the permissions are wrong."
}

test_install_reads_every_form() {
  local file version
  make_stand_in
  noise small 9999 >ramdisk/sbin/busybox
  ln ramdisk/sbin/busybox ramdisk/sbin/hard-link
  archive ramdisk >ramdisk.cpio
  gzip <ramdisk.cpio >packed.gz
  lz4 -q ramdisk.cpio frame.lz4
  lz4 -ql ramdisk.cpio legacy.lz4
  { cat packed.gz && head -c 999 /dev/zero; } >padded
  { printf '\x88\x16\x88\x58' && head -c 508 /dev/zero && cat packed.gz; } >mediatek
  for file in ramdisk ramdisk.cpio packed.gz frame.lz4 legacy.lz4 padded; do
    expect_ramdisk "$file"
  done
  for version in 0:packed.gz:2048 0:mediatek:2048 1:legacy.lz4:4096 2:packed.gz:16384 2:ramdisk.cpio:4096; do
    IFS=: read -r version file page_size <<<"$version"
    boot_image "$version" "$file" --pagesize "$page_size"
    expect_ramdisk recovery.img
  done

  mkdir later && echo overlaid=1 | tee ramdisk/default.prop >later/default.prop
  chmod 644 later/default.prop
  archive later | gzip | cat packed.gz - >two-archives
  expect_ramdisk two-archives

  cp -a ramdisk from-windows
  chmod -R a+w from-windows && chmod -x from-windows/init && rm from-windows/etc
  { printf '!<symlink>\xff\xfe' && printf '/system/etc\0' | iconv -t UTF-16LE; } >from-windows/etc
  expect_ramdisk from-windows
  archive from-windows >repacked.cpio
  expect_ramdisk repacked.cpio
}

test_install_refuses_bad_input() {
  refused() { install_in 125 "${@:2}" && expect_text screen "$1"; }
  make_stand_in
  shell_package </dev/null
  refused 'No such recovery: absent' absent
  refused '--mtd goes with sideload, not with install.' ramdisk --mtd
  refused 'Cannot keep the disks in' ramdisk --disks package.zip
  refused 'package.zip holds no ramdisk.' package.zip
  refused 'it has no /init.' ramdisk/sbin
  head -c 3000 ramdisk.cpio >short.cpio
  refused 'cpio archive is damaged or cut short' short.cpio
  gzip -1 <ramdisk.cpio >short.gz && truncate -s -99 short.gz
  refused 'gzip data is cut short' short.gz
  lz4 -ql ramdisk.cpio short.lz4 && truncate -s -99 short.lz4
  refused 'lz4 data is damaged or cut short' short.lz4
  xz <short.cpio >ramdisk.xz
  refused 'is packed with xz. Unpack it' ramdisk.xz
  boot_image 2 ramdisk.cpio && truncate -s 20000 recovery.img
  refused 'The image is cut short: it has 20000 bytes' recovery.img
  boot_image 3 short.cpio
  refused 'header version 3, and only 0 to 2 are read' recovery.img
  touch disks/empty.img
  refused 'empty.img is empty' ramdisk
  cp "$PROJECT/dist/update-binary-x86_64" ramdisk/init
  refused 'is not for ARM' ramdisk
  ln -sf init ramdisk/loop && ln -sf loop ramdisk/init
  refused 'links to /init form a loop' ramdisk
  [[ ! -s disks/console.log ]] || fail "A guest was started."
}

# The copy that the guest saw, and the certificates that it trusts, are in disks/.
check_signature() {
  local size=$1 length
  head -c "$size" disks/copy.img >copy.zip
  length=$(tail -c 2 copy.zip | od -An -tu2)
  expect_equal "$(tail -c 6 copy.zip | od -An -tu2 | xargs)" "$((length)) 65535 $((length))"
  head -c $((size - length - 2)) copy.zip >signed-part
  tail -c $((length)) copy.zip | head -c -6 >signature
  expect_start package.zip signed-part
  unzip -p disks/trusted.img >trusted.pem
  openssl cms -verify -binary -inform DER -in signature -content signed-part -CAfile trusted.pem -purpose any -out /dev/null
}

test_install_succeeds_across_a_reboot() {
  local by_name=/dev/block/platform/soc/phone.sdhci/by-name
  make_stand_in
  gzip -1 ramdisk.cpio && boot_image 2 ramdisk.cpio.gz
  mkdir package disks
  noise boot 100000 >package/boot.img
  truncate -s 4M disks/copy.img && truncate -s 4000 disks/trusted.img
  write_script package <<SCRIPT
if get_stage("$by_name/misc") == "" then set_stage("$by_name/misc", "2/2"); reboot_now("$by_name/misc", "recovery") endif;
ui_print("Installation aborted.");
ui_print("Installing on " + getprop("ro.product.device"));
assert(package_extract_file("boot.img", "$by_name/boot"));
run_program("/sbin/sh", "-c", "echo Interfaces: \$(ls /sys/class/net). Size: \$(wc -c <\$UPDATE_PACKAGE)
  cat \$UPDATE_PACKAGE >$by_name/copy; cat /etc/security/otacerts.zip >$by_name/trusted");
SCRIPT
  pack armv7 package.zip package
  echo 'an earlier signature' | zip -qz package.zip
  sha1sum package.zip recovery.img >unchanged

  install_in 0 recovery.img --prop ro.product.device=other
  expect_text screen 'Booting it again.' 'Installing on other' 'Interfaces: lo.' 'The recovery reported success.'
  expect_text disks/recovery.log 'only for the log'
  if grep 'only for the log' screen; then fail "That is not on the screen."; fi
  expect_start disks/boot.img package/boot.img
  sha1sum --check unchanged
  check_signature "$(sed -n 's/^Interfaces.*Size: //p' screen)"
}

test_install_passes_a_failure_on() {
  make_stand_in
  shell_package <<'SCRIPT'
echo "ui_print Said by $0" >"/proc/self/fd/$2"
printf '%s\n' 'result 1' 'I:Updater process ended with RC=0' 'Done processing script file'
exit 1
SCRIPT
  install_in 1 ramdisk
  expect_text screen 'Said by /tmp/update-binary' 'The recovery reported failure.'
}

test_install_gives_up_on_a_ramdisk_that_cannot_boot() {
  make_stand_in
  shell_package </dev/null
  printf '%s\n' '#!/sbin/busybox sh' 'exit 0' >ramdisk/init
  install_in 125 ramdisk
  expect_text screen 'The recovery did not boot' 'Attempted to kill init'
  printf '%s\n' '#!/sbin/busybox sh' '/sbin/busybox sleep 999' >ramdisk/init
  install_in 125 ramdisk --boot-timeout 2
  expect_text screen 'did not begin the install within 2 seconds'
}
