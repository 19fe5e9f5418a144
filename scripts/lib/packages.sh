# shellcheck shell=bash
# The Debian packages that the scripts need, and a function that installs them. Source this file.

# What a build with `--features afxdp` needs.
BUILD_PACKAGES=(build-essential clang llvm m4 pkg-config libelf-dev zlib1g-dev)

# Installs whichever of the build's packages and of the named ones are missing.
install_packages() {
  local package missing=()
  if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian, so make sure that you have the like of: ${BUILD_PACKAGES[*]} $*" >&2
    return
  fi
  for package in "${BUILD_PACKAGES[@]}" "$@"; do
    [[ $(dpkg-query --show --showformat '${db:Status-Status}\n' "$package" 2>/dev/null) =~ (^|$'\n')installed ]] ||
      missing+=("$package")
  done
  ((${#missing[@]} > 0)) || return 0
  echo "Installing ${missing[*]}" >&2
  local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
  ((EUID == 0)) || apt=(sudo "${apt[@]}")
  # One broken source makes the update fail, though the lists that matter may be there.
  "${apt[@]}" update >&2 || true
  "${apt[@]}" install --yes --no-install-recommends "${missing[@]}" >&2
}
