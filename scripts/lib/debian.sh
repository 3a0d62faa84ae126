# shellcheck shell=bash
# Installs the Debian packages that a script needs.

# Succeeds if the packages are there afterwards. Without root, it names the missing ones.
need_packages() {
  local package missing=()
  for package; do
    dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null | grep -qx installed || missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  if ((EUID != 0)) || ! command -v apt-get >/dev/null; then
    echo "Not installed, and installing needs root on Debian: ${missing[*]}" >&2
    return 1
  fi
  echo "Installing ${missing[*]}" >&2
  apt-get -qq -o DPkg::Lock::Timeout=600 update >&2 &&
    DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=600 \
      install -y --no-install-recommends "${missing[@]}" >/dev/null
}

# need_commands COMMAND:PACKAGE...: installs the package of each command that is not on PATH.
need_commands() {
  local pair packages=()
  for pair; do
    command -v "${pair%:*}" >/dev/null || packages+=("${pair#*:}")
  done
  need_packages "${packages[@]}"
}
