# shellcheck shell=bash
# Makes the emulator's guests, arm64 and amd64, from Debian's packages and tests/emulator.

# shellcheck source=scripts/lib/musl.sh
source "$(dirname "${BASH_SOURCE[0]}")/musl.sh"

PATH=$PATH:/usr/sbin:/sbin
GUEST_SOURCES=$(realpath "$(dirname "${BASH_SOURCE[0]}")/../../tests/emulator")
declare -A GUEST_ARCH=([arm64]=aarch64 [amd64]=x86_64)
declare -A QEMU_PACKAGE=([arm64]=qemu-system-arm [amd64]=qemu-system-x86)

# Mounts load no helper by themselves here, so the checksums and character sets are named too.
BASE_MODULES=(
  virtio_pci virtio_blk virtio_console crc32c_generic crc32_generic ext4 f2fs vfat nls_cp437 nls_ascii fuse dm-mod dm-zero
)
ANDROID_MODULES=(binder_linux virtio-gpu binfmt_misc)
FLASH_MODULES=(mtdram nandsim mtdblock deflate lzo zstd ubifs)
MTDRAM_OPTIONS='total_size=4096 erase_size=128'
# 64 MiB in 128 KiB blocks: two partitions of 4 MiB and the rest. The first and the last have bad blocks.
NANDSIM_OPTIONS='id_bytes=0x20,0xa2,0x00,0x15 parts=32,32 badblocks=1,4,5,100'

GUEST_PACKAGES=(busybox-static unzip e2fsprogs f2fs-tools dosfstools dmsetup)
GUEST_PROGRAMS=(busybox unzip mke2fs e2fsck tune2fs mkfs.f2fs sload.f2fs fsck.f2fs mkfs.fat fsck.fat dmsetup)
FLASH_PROGRAMS=(ubiattach ubimkvol nanddump nandwrite)

digest_of() { cat "$@" | sha1sum | cut -c1-8; }

# Cache entries are named after the sources that make them.
guest_system_name() { echo "guest-$1-$(digest_of "${BASH_SOURCE[0]}")"; }

# Sets GUEST_SYSTEM.
need_guest_system() {
  need_commands "qemu-system-${GUEST_ARCH[$1]}:${QEMU_PACKAGE[$1]}" cpio:cpio mke2fs:e2fsprogs || return
  GUEST_SYSTEM=$EDIFY_CACHE/$(guest_system_name "$1")
  cached "${GUEST_SYSTEM##*/}" make_guest_system "$1"
}

# What `scripts/emulator install` needs. It compiles nothing.
need_real_recovery_tools() {
  need_commands lz4:lz4 openssl:openssl python3:python3 sfdisk:fdisk && need_guest_system arm64
}

# Sets GUEST_RECOVERY too.
need_emulator() {
  local guest=$1
  GUEST_RECOVERY=$EDIFY_CACHE/recovery-$guest-$(digest_of "$GUEST_SOURCES"/recovery/*.rs)
  need_commands adb:adb ip:iproute2 unzip:unzip && need_guest_system "$guest" &&
    cached "${GUEST_RECOVERY##*/}" make_guest_recovery "${GUEST_ARCH[$guest]}"
}

make_guest_recovery() {
  local flags
  need_rust && need_c_compiler "$1" && need_musl_targets "$1" || return
  mapfile -t flags < <(musl_rust_flags "$1")
  rustc --edition 2024 --target "${RUST_TARGET[$1]}" "${flags[@]}" -Copt-level=1 -Clto -Cpanic=abort -Cstrip=symbols \
    "$GUEST_SOURCES/recovery/main.rs" -o recovery
}

# Leaves `kernel` and `root.cpio`.
make_guest_system() {
  need_commands depmod:kmod readelf:binutils xz:xz-utils &&
    mkdir -p root/{bin,sbin,lib/modules,etc,dev,proc,sys,tmp,mnt,sideload,cache,data,system,vendor} &&
    add_kernel "$1" && add_programs "$1" && archive root >root.cpio && rm -rf root linux debian
}

archive() { (cd "$1" && find . | cpio --quiet -o -H newc -R 0:0); }

add_kernel() {
  local guest=$1 package offset
  package=$(dependencies_matching "linux-image-$guest:$guest" '^linux-image') &&
    unpack_packages linux "${package%:*}:$guest" || return
  [[ -d linux/lib ]] || ln -s usr/lib linux/lib
  depmod -b linux "$(ls linux/lib/modules)" && mv linux/boot/vmlinuz-* kernel && add_modules base "${BASE_MODULES[@]}" || return
  if [[ $guest == arm64 ]]; then
    add_modules android "${ANDROID_MODULES[@]}"
    return
  fi

  add_modules flash "${FLASH_MODULES[@]}" &&
    sed -i "/mtdram/s/$/ $MTDRAM_OPTIONS/; /nandsim/s/$/ $NANDSIM_OPTIONS/" root/lib/modules/flash || return
  # Left to unpack itself under emulation, the kernel takes seconds more to boot.
  offset=$(LC_ALL=C grep -abo $'\xfd7zXZ' kernel | LC_ALL=C sed -n '1s/:.*//p')
  if [[ $offset ]] && xz -dc --single-stream < <(tail -c "+$((offset + 1))" kernel) >vmlinux; then
    mv vmlinux kernel
  fi
}

# add_modules LIST MODULE...: copies the modules and those they need, and lists them in loading order.
add_modules() {
  local list=root/lib/modules/$1 order path
  shift
  order=$(modprobe -C /dev/null -d linux -S "$(ls linux/lib/modules)" --show-depends -a "$@") || return
  while read -r path; do
    # Modules under arch/ are faster checksums, for instructions that the guest lacks.
    [[ -e root/lib/modules/${path##*/} || $path == */kernel/arch/* ]] && continue
    cp "$path" root/lib/modules && echo "/lib/modules/${path##*/}" >>"$list" || return
  done < <(awk '$1 == "insmod" { print $2 }' <<<"$order")
}

add_programs() {
  local guest=$1 packages=("${GUEST_PACKAGES[@]}") programs=("${GUEST_PROGRAMS[@]}") program
  [[ $guest == amd64 ]] && packages+=(mtd-utils) programs+=("${FLASH_PROGRAMS[@]}")
  # Told that nothing is installed, apt fetches every library.
  unpack_packages_to_run debian -o Dir::State::status=/dev/null "${packages[@]/%/:$guest}" || return
  for program in "${programs[@]}"; do
    add_with_libraries "$program" sbin || return
  done
  cp debian/etc/mke2fs.conf root/etc && ln -s /proc/mounts root/etc/mtab && ln -s lib root/lib64 &&
    ln -s busybox root/sbin/sh && ln -s mkfs.fat root/sbin/mkfs.vfat
}

# add_with_libraries NAME FOLDER
add_with_libraries() {
  local copy=root/$2/$1 found library
  [[ -e $copy ]] && return
  found=$(find debian -path "*/$2/*" -name "$1" -xtype f -o -path '*/bin/*' -name "$1" -xtype f | sed -n 1p)
  cp -L "${found:?no $1 in the packages for the guest}" "$copy" || return
  for library in $(LC_ALL=C readelf --dynamic "$copy" | sed -n 's/.*(NEEDED).*\[\(.*\)\]/\1/p'); do
    add_with_libraries "$library" lib || return
  done
}

# make_initrd JOB: prints the guest's root, with the folder JOB as /job.
make_initrd() {
  local overlay=$1.overlay
  mkdir -p "$overlay"/{sbin,etc} && cp -rT "$1" "$overlay/job" && cp "$GUEST_SOURCES/guest/init" "$overlay" &&
    cp "$GUEST_SOURCES/guest/default.prop" "$overlay/etc" &&
    cp "$GUEST_SOURCES/guest/ueventd" "$GUEST_RECOVERY/recovery" "$overlay/sbin" &&
    cat "$GUEST_SYSTEM/root.cpio" && archive "$overlay" && rm -r "$overlay"
}
