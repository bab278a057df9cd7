#!/bin/bash
# Start a private SLURM, run a command with it, and take it down again:
#     slurm/private-cluster.sh srun --ntasks=2 hostname
#     slurm/private-cluster.sh --hosts 3 srun --nodes=3 hostname
# Without --hosts it has one machine, on 127.0.0.1. With --hosts, which needs root, the command runs
# on a login host beside node1, node2, ...: network namespaces that reach each other and nothing else.
# The configuration, key and state live in a temporary folder. A site's SLURM is not touched.
set -euo pipefail
PATH=$PATH:/usr/sbin
test_host=$(cd "$(dirname "$0")" && pwd)/test-host.sh

count=0
if [[ ${1:-} == --hosts && ${2:-} =~ ^[1-9]$ ]]; then
    count=$2
    shift 2
fi
if (($# == 0)) || [[ $1 == --hosts ]]; then
    echo "usage: $0 [--hosts 1-9] COMMAND [ARGUMENT...]" >&2
    exit 2
fi
programs=(munged mungekey slurmctld slurmd sbatch python3)
((count == 0)) || programs+=(ip nsenter unshare)
for program in "${programs[@]}"; do
    if ! command -v "$program" >/dev/null; then
        echo "$program is missing. On Debian or Ubuntu, run:" >&2
        echo "    sudo apt-get install munge slurmctld slurmd slurm-client python3 iproute2" >&2
        exit 2
    fi
done
if ((count && EUID)); then
    echo "--hosts makes network namespaces, and so needs root." >&2
    exit 2
fi

unset "${!SLURM_@}" "${!SBATCH_@}"
state=$(mktemp -d --tmpdir nlceq-XXXXXX)
export SLURM_CONF=$state/slurm.conf
daemons=() namespaces=() login=()

stop() {
    trap '' INT TERM HUP
    if ((count == 0 && ${#daemons[@]})); then
        timeout 10 scancel --quiet --partition=private || true
        for _ in {1..20}; do
            [[ -z $(timeout 2 squeue --noheader) ]] && break
            sleep 0.5
        done
    fi
    for namespace in "${namespaces[@]}"; do
        [[ $namespace == *-switch ]] || bash "$test_host" crash "${namespace##*-}" || true
        ip netns delete "$namespace" || true
    done
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    rm -rf "$state"
}
trap stop EXIT

wait_until() {
    for _ in {1..120}; do
        "$@" && return
        sleep 0.5
    done
    echo "The private SLURM did not start:" >&2
    tail "$state"/*.log >&2
    exit 1
}
nodes_are_idle() { [[ $("${login[@]}" sinfo --noheader --format=%t 2>/dev/null) == idle ]]; }

free_port() {
    python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])'
}

add_namespace() {
    ip netns add "${state##*/}-$1"
    namespaces=("${state##*/}-$1" "${namespaces[@]}") # the switch is made first, and goes last
}

# The addresses are those kept for documentation. No namespace has a route to any other.
add_host() {
    local host=$1 address=192.0.2.$2 namespace=${state##*/}-$1 switch=${state##*/}-switch
    echo "$address $host" >>"$state/hosts"
    add_namespace "$host"
    ip -n "$switch" link add "$host" type veth peer name eth0 netns "$namespace"
    ip -n "$switch" link set "$host" master br0
    ip -n "$namespace" link set eth0 addrgenmode none
    ip -n "$namespace" address add "$address/24" dev eth0
    ip -n "$namespace" link set eth0 up
    ip -n "$namespace" link set lo up
}

cat >"$SLURM_CONF" <<CONFIGURATION
ClusterName=private
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
AuthInfo=socket=$state/munge.socket,cred_expire=10
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/local/spool
TmpFS=$state/local
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/local/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
ReturnToService=2
PartitionName=private Nodes=ALL Default=YES State=UP
CONFIGURATION

mkdir -p "$state/controller" "$state/local/spool"
mungekey --create --keyfile="$state/munge.key"
# --force accepts a socket in a folder that only this user can enter.
munged --foreground --force --key-file="$state/munge.key" --socket="$state/munge.socket" \
    --pid-file="$state/munge.pid" --seed-file="$state/munge.seed" &>"$state/munged.log" &
daemons+=($!)
wait_until test -S "$state/munge.socket"

# CPUs are declared whatever the machine has, so that every template fits.
if ((count)); then
    cat >>"$SLURM_CONF" <<CONFIGURATION
SlurmctldHost=login
SlurmdTimeout=20
MessageTimeout=5
KillWait=5
NodeName=node[1-$count] CPUs=2
CONFIGURATION
    export PRIVATE_CLUSTER=$state NLCEQ_CACHE=$state/local/kernels TMPDIR=$state/local
    echo "127.0.0.1 localhost" >"$state/hosts"
    printf '%s: files\n' passwd group hosts >"$state/nsswitch.conf" # no name server is asked
    add_namespace switch
    ip -n "${state##*/}-switch" link add name br0 up type bridge
    add_host login 100
    for ((k = 1; k <= count; k++)); do add_host "node$k" "$k"; done
    bash "$test_host" boot login
    login=(bash "$test_host" on login)
    "${login[@]}" setsid --fork slurmctld -D &>"$state/slurmctld.log" </dev/null
    for ((k = 1; k <= count; k++)); do bash "$test_host" boot "node$k"; done
else
    cat >>"$SLURM_CONF" <<CONFIGURATION
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=$(free_port)
SlurmdPort=$(free_port)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
NodeName=private NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 CPUs=4
CONFIGURATION
    slurmctld -D &>"$state/slurmctld.log" &
    daemons+=($!)
    slurmd -D -N private &>"$state/slurmd.log" &
    daemons+=($!)
fi
wait_until nodes_are_idle

"${login[@]}" "$@"
