#!/bin/sh
# Gives an SSH session the same variables as any other command. A plain login starts in the project.
# shellcheck source=/dev/null
. "$1"
[ -z "${SSH_ORIGINAL_COMMAND-}" ] || exec "$SHELL" -c "$SSH_ORIGINAL_COMMAND"
cd "$VIBEBOX_PROJECT" && exec "$SHELL" -l
