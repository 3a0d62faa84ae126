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
  elif LC_ALL=C readelf --file-header "$file" | grep 'Machine:.*AArch64' >/dev/null; then
    mapfile -t -O "${#faults[@]}" faults < <(aarch64_faults "$file")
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

# Prints what in FILE's code would fail on some phones' cores, with the first place of each kind.
#
# Erratum 835769 spoils a 64-bit multiply-accumulate that directly follows a memory access,
# unless it has to wait for an integer that the access loads.
aarch64_faults() {
  LC_ALL=C aarch64-linux-gnu-objdump --disassemble --no-show-raw-insn "$1" | awk -F '\t' '
    function note(fault) {
      gsub(/[ :]/, "", $1)
      if (!count[fault]++) first[fault] = $1
    }
    function waits_for_load(loaded, used, i, j) {
      if (previous !~ /^ld/) return 0
      sub(/\[.*/, "", previous_operands)
      split(previous_operands, loaded, ", ")
      split($3, used, ", ")
      for (i in loaded) for (j = 2; j <= 4; j++)
        if (loaded[i] ~ /^[wx][0-9]/ && substr(loaded[i], 2) == substr(used[j], 2)) return 1
    }
    $1 !~ /^ *[0-9a-f]+:$/ { previous = ""; next }
    $2 ~ /^(cas|swp|(ld|st)(add|clr|eor|set|[su]max|[su]min))/ { note("has LSE atomics") }
    $2 ~ /^[su]?m(add|sub)l?$/ && $3 ~ /^x/ && previous ~ /^(ld|st|prf)/ && !waits_for_load() {
      note("is open to Cortex-A53 erratum 835769")
    }
    { previous = $2; previous_operands = $3; instructions++ }
    END {
      if (!instructions) print "has no code that aarch64-linux-gnu-objdump can read"
      for (fault in count) print fault ": " count[fault] " found, the first at 0x" first[fault]
    }'
}
