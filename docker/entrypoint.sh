#!/bin/sh
# Runs a command as the user who owns the clone, so that what it writes to results/ is not root's.
set -eu

# The compose file mounts one file of the clone here. Docker makes a missing results/ itself, as root.
marker=/run/clone-owner
results=/opt/dolfinx_vi4/results
[ -e "$marker" ] || marker=$results

if [ "$(id -u)" = 0 ] && [ -e "$marker" ] && [ "$(stat -c %u "$marker")" != 0 ]; then
    user=$(stat -c %u "$marker")
    group=$(stat -c %g "$marker")
    chown -R --from=0 "$user:$group" "$results"
    # The user has no account in the image.
    HOME=$(mktemp -d)
    chown "$user:$group" "$HOME"
    export HOME USER=vi4
    exec setpriv --reuid="$user" --regid="$group" --clear-groups "$@"
fi
exec "$@"
