#!/bin/sh
# `npm start`: set up, then run vibebox in the folder where npm was called.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
sh "$root/scripts/prepare.sh" </dev/null
cd "${INIT_CWD:-.}"
exec sh "$root/bin/vibebox.js" "$@"
