#!/bin/sh
# One file of pinned requirements, into the image's environment.
set -eu
[ -d /opt/venv ] || python3 -m venv /opt/venv
/opt/venv/bin/pip install --quiet --no-cache-dir \
    -r "/opt/fe2/requirements/$1.txt" -c /opt/fe2/requirements/base.txt
