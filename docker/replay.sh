#!/usr/bin/env bash
# Checks the image without a Docker engine. As root, with debootstrap installed:
#   docker/replay.sh NEW_FOLDER simulator    the Dockerfile's steps, then its default command
#   docker/replay.sh NEW_FOLDER surrogate    the same with PyTorch, then a swapped run too
#   docker/replay.sh NEW_FOLDER readme       the README's two commands instead
# DEBIAN_MIRROR names a mirror other than debootstrap's own.
set -euo pipefail
[ $# -eq 2 ] || { sed -n '2,6s/^# //p' "$0" >&2; exit 2; }
# Its own mounts vanish with it.
[ -n "${FE2_REPLAYING:-}" ] || FE2_REPLAYING=1 exec unshare --mount "$0" "$@"
mkdir "$1"
root=$(realpath "$1") target=$2 repository=$(realpath "$(dirname "$0")/..")

debootstrap --variant=minbase trixie "$root" ${DEBIAN_MIRROR:+"$DEBIAN_MIRROR"} >"$root.log"
mount -t proc proc "$root/proc"
mount --rbind /sys "$root/sys"
mount --rbind /dev "$root/dev"
mount -t tmpfs -o size=64m shm "$root/dev/shm"
cp -L /etc/hosts /etc/resolv.conf "$root/etc/"
cp -L /etc/ssl/certs/ca-certificates.crt "$root/etc/host-certificates.crt"
mkdir -p "$root/opt/fe2"
git -C "$repository" archive HEAD | tar -x -C "$root/opt/fe2"

inside() { # USER FOLDER COMMAND...
    chroot --userspec="$1:$1" "$root" env -i -C "$2" PATH=/usr/sbin:/usr/bin:/sbin:/bin \
        HOME="$([ "$1" = root ] && echo /root || echo "/home/$1")" \
        PIP_CERT=/etc/host-certificates.crt "${@:3}"
}

if [ "$target" = readme ]; then
    inside root /opt/fe2 ./run mpirun -n 8 python demos/peric_benchmark.py
    inside root /opt/fe2 ./run pytest
    exit
fi

# The steps are read from the Dockerfile, so that the two cannot drift apart.
while read -r -a step; do
    inside root / "${step[@]}" </dev/null >>"$root.log"
done < <(awk -v target="$target" '/^FROM/ { stage = $NF }
    /^RUN/ && (stage == "base" || stage == target) { $1 = ""; print }' "$repository/docker/Dockerfile")

read -r -a default < <(sed -n 's/^CMD //p' "$repository/docker/Dockerfile" | tr -d '[]",')
inside fe2 /work /opt/fe2/docker/entrypoint.sh "${default[@]}"
ls -ln "$root/work/results/peric_benchmark"
if [ "$target" = surrogate ]; then
    inside fe2 /work /opt/fe2/docker/entrypoint.sh fe2 run /opt/fe2/demos/cases/plate.toml --surrogate layered-lstm
fi
