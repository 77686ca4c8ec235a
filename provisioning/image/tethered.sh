#!/bin/sh
# Runs a command, and passes a TERM on to everything that it started. Start it as a group leader.
trap 'trap "" TERM; kill 0; wait; exit 143' TERM
"$@" &
wait $!
