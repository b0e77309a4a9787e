#!/bin/sh
set -eu
export PATH="/opt/venv/bin:$PATH"
# With `docker run --user` there is no home to keep compiled code in.
[ -w "${HOME:-/nowhere}" ] || export HOME=/tmp

# Docker's /dev/shm is 64 MB, and MPICH dies of a bus error when its queues outgrow that.
if [ "$(df --output=size -m /dev/shm | tail -n 1)" -lt 256 ]; then
    export MPIR_CVAR_CH4_SHM_POSIX_IQUEUE_NUM_CELLS="${MPIR_CVAR_CH4_SHM_POSIX_IQUEUE_NUM_CELLS:-16}"
fi

if [ ! -w /work/results ]; then
    echo 'error: /work/results is not writable. Create the folder first, and add --user "$(id -u)".' >&2
    exit 2
fi
exec "$@"
