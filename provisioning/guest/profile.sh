# shellcheck shell=sh
# For login shells, whose PATH /etc/profile has just reset.
IFS= read -r PATH </run/vibebox/path
export PATH
