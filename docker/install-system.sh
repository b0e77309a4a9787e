#!/bin/sh
# Debian 13's packages, and the user that runs fe2.
set -eu
export DEBIAN_FRONTEND=noninteractive
apt-get update -qq
apt-get install -y -qq --no-install-recommends ca-certificates python3-venv python3-dev gcc gfortran libc6-dev \
    libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1 libgomp1
rm -rf /var/lib/apt/lists/*
useradd --create-home --uid 1000 fe2
install -d -o fe2 -g fe2 -m 1777 /work /work/results
