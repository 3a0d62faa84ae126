# shellcheck shell=bash
# A cache outside the checkout, filled from Debian's packages. Nothing here needs root.

EDIFY_CACHE=${XDG_CACHE_HOME:-$HOME/.cache}/edify

# cached NAME COMMAND...: unless the entry exists, runs COMMAND in an empty folder that becomes it.
#
# An entry appears by a rename, so it is whole or absent. Give it a new name when its contents change.
# COMMAND must check each of its steps: `set -e` is off wherever the caller tests the result.
cached() {
  local entry=$EDIFY_CACHE/$1
  shift
  [[ -d $entry ]] && return
  mkdir -p "$EDIFY_CACHE" && (
    flock 9 || exit
    [[ -d $entry ]] && exit
    echo "Setting up $entry" >&2
    rm -rf "$entry.partial" && mkdir "$entry.partial" &&
      (cd "$entry.partial" && "$@") && sync -f "$entry.partial" && mv "$entry.partial" "$entry"
  ) 9>"$entry.lock"
}

# Runs apt-get or apt-cache on package lists of our own, which cover every architecture we build for.
private_apt() {
  local program=$1 state=$EDIFY_CACHE/apt
  shift
  local options=(
    -o "Dir::State::Lists=$state/lists" -o "Dir::Cache=$state/cache" -o Debug::NoLocking=1
    -o "APT::Sandbox::User=$(id -un)" -o "APT::Architectures=amd64,arm64,armhf" -o Acquire::Retries=3
  )
  if ! command -v apt-get >/dev/null; then
    echo "This step downloads Debian's packages, and there is no apt-get." >&2
    return 1
  fi
  mkdir -p "$state"/{lists/partial,cache} && (
    flock 9 || exit
    # Mirrors drop superseded packages, so old lists lead to failed downloads.
    if [[ -z $(find "$state" -maxdepth 1 -name updated -mmin -60) ]]; then
      apt-get "${options[@]}" -qq update >&2 && touch "$state/updated" || exit
    fi
    "$program" "${options[@]}" "$@"
  ) 9>"$state/lock"
}

# Prints the dependencies of PACKAGE whose names match PATTERN. Names with versions in them come from here.
dependencies_matching() {
  private_apt apt-cache depends --important "$1" | awk '/Depends:/ { print $2 }' | grep -E "$2"
}

# unpack_packages FOLDER PACKAGE[:ARCHITECTURE]...
unpack_packages() {
  local folder=$1
  shift
  mkdir -p "$folder/.debs" && (cd "$folder/.debs" && private_apt apt-get -qq download "$@") && unpack_downloads "$folder"
}

# The same, with every dependency that this machine lacks.
unpack_packages_to_run() {
  local folder=$1
  shift
  mkdir -p "$folder/.debs/partial" &&
    private_apt apt-get -qq -o "Dir::Cache::Archives=$(realpath "$folder/.debs")" \
      install --download-only --reinstall --no-install-recommends -y "$@" >/dev/null &&
    unpack_downloads "$folder"
}

unpack_downloads() {
  find "$1/.debs" -name '*.deb' -print0 | xargs -0 -r -I{} dpkg-deb -x {} "$1" && rm -rf "$1/.debs"
}
