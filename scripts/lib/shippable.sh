# shellcheck shell=bash
# What an update-binary must satisfy before it goes into a package.

MAX_UPDATER_BYTES=$((2560 * 1024))

# Prints each reason why FILE must not be shipped, and fails if there is one.
check_shippable() {
  local file=$1 size headers faults=()
  size=$(stat -c %s "$file") || return
  ((size <= MAX_UPDATER_BYTES)) || faults+=("is $size bytes, over the limit of $MAX_UPDATER_BYTES")
  if ! headers=$(LC_ALL=C readelf --program-headers --dynamic "$file" 2>/dev/null); then
    faults+=("is not an ELF program")
  elif grep -qE 'INTERP|\(NEEDED\)' <<<"$headers"; then
    faults+=("is not static")
  fi
  if grep -qaF ANDROID_PROPERTY_WORKSPACE "$file"; then
    faults+=("holds ANDROID_PROPERTY_WORKSPACE, which puts TWRP into legacy property mode")
  fi
  if grep -qaF set_perm_ "$file" && ! cwm_finds_set_metadata "$file"; then
    faults+=("holds set_perm_ but no set_metadata_ that CWM can find, which puts it into legacy property mode")
  fi
  ((${#faults[@]})) || return 0
  printf '%s\n' "${faults[@]/#/$file }" >&2
  return 1
}

# CWM's search never backs up: the byte that ends a partial match of either word cannot start a match.
# So it misses the word in "sset_metadata_" and in "set_metadataset_metadata_".
cwm_finds_set_metadata() {
  local partial='s(e(t(_([pm](e([rt]([ma]([_d](a(ta?)?)?)?)?)?)?)?)?)?)?.?'
  LC_ALL=C grep -aoP "set_metadata_|$partial" "$1" | LC_ALL=C grep -ax set_metadata_ >/dev/null
}
