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

# judge_aarch64 STATUS INSTRUCTIONS [LINKER_FLAG]
judge_aarch64() {
  echo ".globl _start; _start: $2" |
    "${GNU_TARGET[aarch64]}-gcc" -xassembler - -march=armv8.1-a -static -nostdlib -s -mno-fix-cortex-a53-835769 "${@:3}" -o program
  expect_status "$1" check_shippable program
}

test_checks_refuse_lse_atomics() {
  local code
  judge_aarch64 0 'ldaxr x0, [x1]; stlxr w2, x0, [x1]; ldar x0, [x1]'
  for code in 'casal x0, x1, [x2]' 'casp x0, x1, x2, x3, [x4]' 'swpb w0, w1, [x2]' 'ldaddal x0, x1, [x2]' 'stumin w0, [x1]'; do
    judge_aarch64 1 "$code"
    expect_text screen 'program has LSE atomics: 1 found, the first at 0x'
  done
  # The compiler's default reaches them through a helper in libgcc.
  echo 'int n; int __getauxval(void) { return 0; } void _start(void) { __sync_fetch_and_add(&n, 1); }' |
    "${GNU_TARGET[aarch64]}-gcc" -xc - -moutline-atomics -static -nostdlib -s -lgcc -o program
  expect_status 1 check_shippable program
  expect_text screen 'has LSE atomics'
}

test_checks_refuse_erratum_835769() {
  local code
  for code in 'ldr x4, [x5]; nop; madd x0, x1, x2, x3' 'ldr x4, [x5]; madd w0, w1, w2, w3' 'ldr x4, [x5]; mul x0, x1, x2' \
    'ldr w3, [x5]; madd x0, x1, x2, x3' 'ldp x4, x1, [x5]; umaddl x0, w1, w2, x3'; do
    judge_aarch64 0 "$code"
  done
  for code in 'ldr x4, [x1]; madd x0, x1, x2, x3' 'ldr x0, [x5]; msub x0, x1, x2, x3' 'str x1, [x5]; smaddl x0, w1, w2, x3' \
    'ldr q1, [x5]; umsubl x0, w1, w2, x3' 'prfm pldl1keep, [x1]; madd x0, x1, x2, x3'; do
    judge_aarch64 1 "$code"
    expect_text screen 'program is open to Cortex-A53 erratum 835769: 1 found'
  done
  judge_aarch64 0 'str x1, [x5]; madd x0, x1, x2, x3' "${CPU_LINK_FLAG[aarch64]#-Clink-arg=}"
}
