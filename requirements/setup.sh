# The slow half of ./run: finding Python, system libraries, and pip. Needs $root and $venv.

fail() { echo "run: $*" >&2; exit 2; }

suitable() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; }

find_python() {
    local version candidate
    if [ -n "${FE2_PYTHON:-}" ]; then
        suitable "$FE2_PYTHON" && echo "$FE2_PYTHON"
        return
    fi
    # The oldest first, as it is the surest to have wheels of the pinned versions.
    for version in 3.12 3.13 3.14 3; do
        for candidate in "python$version" "/usr/bin/python$version" \
            "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/"$version".*/bin/python \
            "${UV_PYTHON_INSTALL_DIR:-${HOME:-}/.local/share/uv/python}"/cpython-"$version".*/bin/python3; do
            if suitable "$candidate"; then echo "$candidate"; return; fi
        done
    done
    command -v uv >/dev/null && uv python find '>=3.12' 2>/dev/null
}

# Installs Debian packages as root or through a sudo that asks nothing; otherwise says how.
apt_install() {
    [ $# -gt 0 ] || return 0
    local as_root=()
    command -v apt-get >/dev/null || fail "install your system's packages for these Debian ones: $*"
    if [ "$(id -u)" -ne 0 ]; then
        sudo -n true 2>/dev/null ||
            fail "system packages are missing. Run this, then try again:"$'\n'"  sudo apt-get update && sudo apt-get install -y $*"
        as_root=(sudo -n)
    fi
    echo "run: installing $*"
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null ||
        fail "apt-get could not install $*"
}

missing_packages() {
    local python=$1 pair
    # DOLFINx compiles its forms at run time, and gmsh links to OpenGL even without a window.
    command -v "${CC:-gcc}" >/dev/null || echo gcc
    echo '#include <math.h>' | "${CC:-gcc}" -E - >/dev/null 2>&1 || echo libc6-dev
    local debian_name
    debian_name=$("$python" -c 'import sys; print("python%d.%d" % sys.version_info[:2])')
    "$python" -c 'import ensurepip' 2>/dev/null || echo "$debian_name-venv"
    [ -f "$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h" ] ||
        echo "$debian_name-dev"
    for pair in libGLU.so.1:libglu1-mesa libGL.so.1:libgl1 libXrender.so.1:libxrender1 \
        libXcursor.so.1:libxcursor1 libXft.so.2:libxft2 libXinerama.so.1:libxinerama1 libgomp.so.1:libgomp1; do
        "$python" -c "import ctypes; ctypes.CDLL('${pair%:*}')" 2>/dev/null || echo "${pair#*:}"
    done
}

create_venv() {
    local python
    if ! python=$(find_python); then
        [ -z "${FE2_PYTHON:-}" ] || fail "FE2_PYTHON is not a Python of 3.12 or newer"
        command -v python3 >/dev/null || apt_install python3 ca-certificates
        python=$(find_python) ||
            fail "no Python of 3.12 or newer was found. Get one, as with 'uv python install 3.12', or name it in FE2_PYTHON."
    fi
    # shellcheck disable=SC2046
    apt_install $(missing_packages "$python")
    # Scripts in a moved or half-made environment point to the wrong place.
    grep -qsF "$venv/bin/python" "$venv/bin/pip" && suitable "$venv/bin/python" ||
        "$python" -m venv --clear "$venv" || fail "$python could not create $venv"
}

install_group() {
    [ -f "$root/requirements/$1.txt" ] || fail "there is no requirements/$1.txt"
    echo "run: installing requirements/$1.txt into .venv (once; this takes a few minutes)"
    [ "$1" != base ] || create_venv
    local pip=("$venv/bin/python" -m pip install --quiet --disable-pip-version-check)
    "${pip[@]}" -r "$root/requirements/$1.txt" -c "$root/requirements/base.txt" ||
        fail "pip could not install requirements/$1.txt"
    [ "$1" != base ] || "${pip[@]}" --no-deps --no-build-isolation --editable "$root" || fail "pip could not install fe2"
}
