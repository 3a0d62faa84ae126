# shellcheck shell=bash
# Writes super metadata from its published layout, with none of the updater's code.

SUPER_SIZE=$((64 * MIB))

# little_endian BYTES NUMBER...: prints hexadecimal digits, as do the two after it.
little_endian() {
  local number byte
  for number in "${@:2}"; do
    for ((byte = 0; byte < $1; byte++)); do printf %02x $((number >> 8 * byte & 255)); done
  done
}
name_field() { { printf %s "$1" && head -c $((36 - ${#1})) /dev/zero; } | basenc --base16 -w0; }
sha256_of_hex() { from_hex "$1" | sha256sum | cut -c1-64; }
from_hex() { basenc -d --base16 <<<"${1^^}"; }

# Prints BEFORE and AFTER with, between them, the checksum that the whole has while that field is zero.
with_checksum() { from_hex "$1$(sha256_of_hex "$1$(printf %064d 0)$2")$2"; }

# empty_super [LIMIT PARTITION...]: what lpmake writes for a super of one device.
# The partitions have no size, and are in the group `main`, which has the limit.
empty_super() {
  local tables='' name partitions=0 groups=1 at
  for name in "${@:2}"; do
    tables+=$(name_field "$name")$(little_endian 4 1 0 0 1)
    partitions=$((partitions + 1))
  done
  tables+=$(name_field default)$(little_endian 4 0)$(little_endian 8 0)
  (($# == 0)) || groups=2 tables+=$(name_field main)$(little_endian 4 0)$(little_endian 8 "$1")
  tables+=$(little_endian 8 2048)$(little_endian 4 "$MIB" 0)
  tables+=$(little_endian 8 "$SUPER_SIZE")$(name_field super)$(little_endian 4 0)
  at=$((52 * partitions))
  with_checksum "$(little_endian 4 0x616c4467 52)" "$(little_endian 4 65536 2 "$BLOCK")"
  head -c $((4096 - 52)) /dev/zero
  with_checksum "$(little_endian 4 0x414c5030 10 128)" "$(little_endian 4 $((${#tables} / 2)))$(sha256_of_hex "$tables")$(
    little_endian 4 0 "$partitions" 52 "$at" 0 24 "$at" "$groups" 48 $((at + 48 * groups)) 1 64
  )"
  from_hex "$tables"
}
