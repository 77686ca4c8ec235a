#!/bin/sh
# Stands in for a tool that the host is still fetching. The host then points the link at the real one.
name=${0##*/}
link=/run/vibebox/bin/$name
[ ! -t 2 ] || echo "vibebox: waiting for $name to download..." >&2
while [ "$(readlink "$link")" = /run/vibebox/wait-for-tool.sh ]; do sleep 0.3; done
exec "$name" "$@"
