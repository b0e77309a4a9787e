#!/bin/sh
set -eu
/opt/venv/bin/pip install --quiet --no-cache-dir --no-deps --no-build-isolation /opt/fe2
rm -rf /opt/fe2/build /opt/fe2/fe2.egg-info
chmod -R a+rX /opt/fe2
