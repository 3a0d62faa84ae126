# shellcheck shell=bash disable=SC2034 # The tests use the constants.
# Makes images and packages from what is in dist/, and installs them in the emulator.

SCRIPT_FOLDER=META-INF/com/google/android
BLOCK=4096
MIB=$((1024 * 1024))

# Builds only what is absent: after a change to the source, run scripts/build first.
need_emulator_tests() {
  local file
  for file in edify update-binary-{x86_64,aarch64,armv7}; do
    [[ -e $PROJECT/dist/$file ]] || "$PROJECT/scripts/build" all
  done
  need_commands bsdiff:bsdiff openssl:openssl zip:zip
  need_emulator arm64
  need_emulator amd64
}

# noise SEED BYTES: the same incompressible bytes on every run.
noise() { head -c "$2" /dev/zero | openssl enc -aes-128-ctr -K "$(md5sum <<<"$1" | cut -c1-32)" -iv "$(printf %032d 0)"; }

sha1() { sha1sum "$@" | cut -c1-40; }

# Prints SIZE:SHA1, as partition names in scripts hold them.
size_and_sha1() { echo "$(stat -c %s "$1"):$(sha1 "$1")"; }

# edited FILE: a next release of it, in which data has moved, changed and arrived.
edited() {
  local size
  size=$(stat -c %s "$1")
  noise "new $size" $((size / 16))
  head -c $((size / 16)) "$1" | LC_ALL=C tr A B
  dd if="$1" bs=$((size / 16)) skip=1 count=14 status=none
}

# write_script FOLDER: takes the updater-script from standard input.
write_script() { mkdir -p "$1/$SCRIPT_FOLDER" && cat >"$1/$SCRIPT_FOLDER/updater-script"; }

# pack ARCH ZIP ARGUMENT...
pack() { "$PROJECT/dist/edify" pack --updater "$PROJECT/dist/update-binary-$1" --out "$2" "${@:3}"; }

# shell_package [FILE]...: adds to package.zip the files, and as its update-binary the script on standard input.
shell_package() {
  mkdir -p "$SCRIPT_FOLDER"
  { echo '#!/sbin/sh' && cat; } >"$SCRIPT_FOLDER/update-binary"
  zip -qr package.zip META-INF "$@"
}

# add_block_data FOLDER IMAGES [SOURCES]: transfer lists and their data, for a script of our own.
add_block_data() {
  pack x86_64 generated.zip --images "$2" ${3:+--source "$3"}
  unzip -qo generated.zip -d "$1" -x 'META-INF/*'
}

# block_arguments FOLDER NAME: what follows the device in block_image_update and block_image_verify.
block_arguments() {
  echo "package_extract_file(\"$2.transfer.list\"), \"$(basename "$1/$2".new.dat*)\", \"$2.patch.dat\""
}

# sideload STATUS ARGUMENT...: the partitions are kept in the folder `disks`.
sideload() {
  (expect_status "$1" timeout 600 "$PROJECT/scripts/emulator" sideload --disks disks "${@:2}") ||
    fail "The log ends:" "$(tail -n 10 disks/recovery.log)"
}
