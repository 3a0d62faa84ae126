# shellcheck shell=bash
# The checks that scripts/build makes on each binary.

# judge STATUS TEXT: checks a minimal static program with this text in it.
judge() {
  echo 'void _start(void) {}' | cc -xc - -static -nostdlib -o program
  printf '\0%s\0' "$2" >>program
  expect_status "$1" check_shippable program
}

test_shipped_binaries_pass_the_checks() {
  local arch
  for arch in "${!RUST_TARGET[@]}"; do
    check_shippable "$PROJECT/dist/update-binary-$arch"
    note "$arch: $(stat -c %s "$PROJECT/dist/update-binary-$arch") bytes"
  done
}

test_checks_refuse_legacy_property_triggers() {
  local text
  for text in set_perm 'set_perm_recursive set_metadata_recursive' set_perm_recursiveset_metadata_ ssset_metadata_set_perm_; do
    judge 0 "$text"
  done
  for text in set_perm_ 'set_perm_ sset_metadata_' 'set_perm_ set_metadataset_metadata_' 'set_perm_ set_permset_metadata_'; do
    judge 1 "$text"
    expect_text screen 'no set_metadata_ that CWM can find'
  done
  judge 1 xANDROID_PROPERTY_WORKSPACEx
  expect_text screen 'puts TWRP into legacy property mode'
}

test_checks_refuse_large_and_dynamic_binaries() {
  judge 0 ''
  truncate -s 2560K program
  check_shippable program
  truncate -s +1 program
  expect_status 1 check_shippable program
  expect_text screen 'program is 2621441 bytes, over the limit of 2621440'

  echo 'int main(void) {}' | cc -xc - -o dynamic
  expect_status 1 check_shippable dynamic
  expect_text screen 'dynamic is not static'
  echo 'exit 0' >text
  expect_status 1 check_shippable text
  expect_text screen 'text is not an ELF program'
}
