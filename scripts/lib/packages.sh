# shellcheck shell=bash
# The Debian packages that the scripts need, and functions that install them. Source this file.

# What a build with `--features afxdp` needs.
BUILD_PACKAGES=(build-essential clang llvm m4 pkg-config libelf-dev zlib1g-dev)

# Runs apt-get as root, without questions.
apt_get() {
  local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
  ((EUID == 0)) || apt=(sudo "${apt[@]}")
  "${apt[@]}" "$@" >&2
}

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
  # One broken source makes the update fail, though the lists that matter may be there.
  apt_get update || true
  apt_get install --yes --no-install-recommends "${missing[@]}"
}

# Puts one program of a package on PATH without installing the package, which would start its service.
unpack_program() {
  local package=$1 program=$2 folder=$PWD/target/tools
  export PATH=$PATH:$folder/usr/bin
  if command -v "$program" >/dev/null; then
    return
  elif ! command -v apt-get >/dev/null; then
    echo "This is not Debian, so make sure that you have $program, from the like of: $package" >&2
    return
  fi
  echo "Unpacking $program from $package" >&2
  rm -rf "$folder/download"
  mkdir -p "$folder/download" "$folder/usr/bin"
  (
    cd "$folder/download" || exit
    apt-get -qq download "$package" 2>/dev/null || { apt_get update || true; apt-get -qq download "$package"; }
    dpkg-deb --fsys-tarfile ./*.deb | tar --extract "./usr/bin/$program"
    mv "usr/bin/$program" "$folder/usr/bin"
  ) >&2
  rm -r "$folder/download"
}
