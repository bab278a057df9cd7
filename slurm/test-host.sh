#!/bin/bash
# Act on a host of the cluster that `private-cluster.sh --hosts N` made:
#     test-host.sh on HOST COMMAND...    run a command there
#     test-host.sh crash|boot HOST       pull its plug, or start it afresh
#     test-host.sh cut|mend HOST         take its link down, or up again
# A host is a network namespace with its own name, /dev/shm, temporary folder and kernel cache.
set -euo pipefail
PATH=$PATH:/usr/sbin
state=${PRIVATE_CLUSTER:?run this under private-cluster.sh --hosts N}
action=$1 host=$2
shift 2
namespace=${state##*/}-$host
switch=${state##*/}-switch
grep -qw -- "$host" "$state/hosts" || { echo "there is no host $host" >&2; exit 2; }

on() { nsenter --target "$(<"$state/$host.pid")" --net --uts --ipc --mount --wd="$PWD" "$@"; }

# An address lookup that began during the outage would still fail the next connection.
link_up() {
    ip -n "$switch" link set "$host" up
    while read -r _ other; do
        [[ $other == localhost ]] || ip -n "${state##*/}-$other" neighbour flush all
    done <"$state/hosts"
}

set_up() {
    hostname "$1"
    mount -t tmpfs tmpfs /dev/shm
    mount -t tmpfs tmpfs "$2/local"
    mkdir "$2/local/spool"
    mount --bind "$2/hosts" /etc/hosts
    mount --bind "$2/nsswitch.conf" /etc/nsswitch.conf
    echo $$ >"$2/$1.pid"
    exec sleep 7200 # holds the namespaces
}

case $action in
on) on "$@" ;;
cut) ip -n "$switch" link set "$host" down ;;
mend) link_up ;;
crash)
    ip -n "$switch" link set "$host" down
    for _ in {1..50}; do
        mapfile -t processes < <(ip netns pids "$namespace")
        ((${#processes[@]})) || exit 0
        kill -KILL "${processes[@]}" 2>/dev/null || true
        sleep 0.1
    done
    echo "$host still has processes: ${processes[*]}" >&2
    exit 1
    ;;
boot)
    rm -f "$state/$host.pid"
    link_up
    setsid --fork nsenter --net="/run/netns/$namespace" unshare --uts --ipc --mount \
        bash -ec "$(declare -f set_up); set_up \"\$@\"" - "$host" "$state" &>>"$state/$host.log" </dev/null
    for _ in {1..100}; do
        [[ -s $state/$host.pid ]] && break
        sleep 0.1
    done
    [[ $host == login ]] || on setsid --fork slurmd -D -b -N "$host" &>>"$state/$host.log" </dev/null
    ;;
*) echo "unknown action $action" >&2 && exit 2 ;;
esac
