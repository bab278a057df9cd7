#!/usr/bin/env bash
# Make sure that what the system must provide is there.
#     system-packages.sh NEED:PACKAGES... [--optional NEED:PACKAGES...]
# NEED is a program, or ipopt, pmix, Python.h or ensurepip; PACKAGES are Debian's, joined by commas.
# As root on Debian this installs what is missing. Otherwise it says in one message what to
# install, and fails unless all of that is optional. With --check first, it only tests.
set -euo pipefail

have() {
    case $1 in
        ipopt)  # by linking, since Debian's package leaves out libraries that its flags name
            flags=$(pkg-config --libs ipopt) &&
                echo 'int main(void) { return 0; }' | cc -x c - $flags -o /dev/null ;;
        pmix) pkg-config --exists pmix ;;
        Python.h)
            test -e "$("${PYTHON:-python3}" -c 'import sysconfig as s; print(s.get_path("include"))')/$1" ;;
        ensurepip) "${PYTHON:-python3}" -c "import ensurepip" ;;
        *) command -v "$1" ;;
    esac > /dev/null 2>&1
}

check= optional= required=() extras=() wanting=()
for argument in "$@"; do
    case $argument in
        --check) check=yes ;;
        --optional) optional=yes ;;
        *)
            have "${argument%%:*}" && continue
            IFS=, read -ra packages <<< "${argument#*:}"
            if [ -n "$optional" ]; then
                extras+=("${packages[@]}") wanting+=("${argument%%:*}")
            else
                required+=("${packages[@]}")
            fi ;;
    esac
done
missing=$(echo ${required[*]-} ${extras[*]-})
[ -n "$missing" ] || exit 0
[ -z "$check" ] || exit 1

if [ "$(id -u)" -eq 0 ] && command -v apt-get > /dev/null; then
    echo "Installing Debian's $missing"
    apt-get update -qq &&
        DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends $missing > /dev/null &&
        exit 0
fi
{
    echo "Some system packages are missing. On Debian or Ubuntu, install them with"
    echo "    sudo apt-get install $missing"
    echo "Without root, use conda-forge instead: see docs/install.md."
    [ -n "${required[*]-}" ] || echo "Going on without ${wanting[*]}, which most runs do not need."
} >&2
[ -z "${required[*]-}" ]
