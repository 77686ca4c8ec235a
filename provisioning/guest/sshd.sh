#!/bin/sh
# Serves one SSH connection on standard input and output. The keys come in variables.
set -eu
mkdir -p /run/sshd /run/vibebox/ssh
folder=$(mktemp -d /run/vibebox/ssh/XXXXXX)
trap 'rm -rf "$folder"' EXIT
trap 'exit 129' HUP TERM
chmod 755 "$folder"
(umask 077 && printf '%s\n' "$VIBEBOX_HOST_KEY" >"$folder/host-key")
printf '%s\n' "$VIBEBOX_USER_KEY" >"$folder/user-key"
(unset VIBEBOX_HOST_KEY VIBEBOX_USER_KEY HOME USER LOGNAME SHELL PWD OLDPWD && export -p >"$folder/environment")
/usr/sbin/sshd -i -q -f /run/vibebox/sshd_config -h "$folder/host-key" \
    -o "AuthorizedKeysFile=$folder/user-key" -o "ForceCommand=exec /run/vibebox/ssh-session.sh $folder/environment"
