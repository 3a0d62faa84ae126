# shellcheck shell=bash disable=SC2034 # The tests use the constants.
# Runs every function named test_* in a folder of its own, several at a time.

PROJECT=$(realpath "$(dirname "${BASH_SOURCE[0]}")/../..")
SKIPPED=77

fail() {
  printf '%s\n' "$@" >&2
  exit 1
}

# A test that cannot run says so, and in CI fails.
skip() {
  [[ ! -v CI ]] || fail "$1"
  note "$1"
  exit "$SKIPPED"
}

# Shown beside the result, also when the test passes.
note() { echo "$1" >>notes; }

expect_equal() { [[ $1 == "$2" ]] || fail "expected: $2" "found:    $1"; }

# expect_text FILE TEXT...
expect_text() {
  local text
  for text in "${@:2}"; do
    grep -qaF -- "$text" "$1" || fail "$1 lacks: $text"
  done
}

# expect_status STATUS COMMAND...: leaves the output in the file `screen`.
expect_status() {
  local status=0
  "${@:2}" &>screen || status=$?
  cat screen
  ((status == $1)) || fail "expected status $1, found $status"
}

# expect_start DISK IMAGE: the disk starts with the image.
expect_start() { cmp -n "$(stat -c %s "$2")" "$1" "$2"; }

# The subshell must not stand in a condition, where bash would ignore its `set -e`.
run_test() {
  local name=$1 folder=$2/$1 start=$SECONDS verdict
  mkdir "$folder" && touch "$folder/notes"
  set +e
  (
    set -eE
    shopt -s inherit_errexit
    trap 'echo "failed at ${BASH_SOURCE[0]##*/}:$LINENO: $BASH_COMMAND" >&2' ERR
    cd "$folder"
    "test_$name"
  ) &>"$folder/output" </dev/null
  case $? in
    0) verdict=ok ;;
    "$SKIPPED") verdict=skipped ;;
    *) verdict=FAILED ;;
  esac
  echo "$verdict" >>"$2/verdicts"
  [[ $verdict != FAILED ]] || tail -n 40 "$folder/output" >>"$folder/notes"
  printf '%s\n' "$(printf '%-8s%s (%d s)\n' "$verdict" "$name" $((SECONDS - start)) && sed 's/^/          /' "$folder/notes")"
  rm -rf "$folder"
}

# Runs the tests whose names hold one of the arguments, or all of them.
run_tests() {
  local names name running=0 passed skipped
  mapfile -t names < <(compgen -A function test_ | cut -c6- | grep -F "$(printf '%s\n' "$@")")
  ((${#names[@]})) || fail "No test is named like: $*"
  scratch=$(mktemp -d)
  trap 'rm -rf "$scratch"' EXIT
  for name in "${names[@]}"; do
    ((running++ < $(nproc))) || wait -n
    run_test "$name" "$scratch" &
  done
  wait
  passed=$(grep -cx ok "$scratch/verdicts" || true) skipped=$(grep -cx skipped "$scratch/verdicts" || true)
  echo "$passed passed, $((${#names[@]} - passed - skipped)) failed$( ((skipped == 0)) || echo ", $skipped skipped")"
  ((passed + skipped == ${#names[@]}))
}
