#!/bin/sh
# Installs Debian's part of the cluster that tests/cluster/node.sh starts. The rest comes from conda-forge.
set -eu
cd "$(dirname "$0")/.."
command -v micromamba >/dev/null || { echo "vibebox setup: the test cluster needs micromamba on the PATH" >&2 && exit 1; }
sh scripts/prepare.sh containerd runc containernetworking-plugins iproute2 socat dnsmasq-base busybox-static openssl
