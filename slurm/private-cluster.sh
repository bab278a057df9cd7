#!/bin/bash
# Start a private one-machine SLURM, run a command with it, and stop it again:
#     slurm/private-cluster.sh srun --ntasks=2 hostname
# Its configuration, key and state live in a temporary folder. A site's SLURM is not touched.
set -euo pipefail
PATH=$PATH:/usr/sbin

if (($# == 0)); then
    echo "usage: $0 COMMAND [ARGUMENT...]" >&2
    exit 2
fi
for program in munged mungekey slurmctld slurmd sbatch python3; do
    if ! command -v "$program" >/dev/null; then
        echo "$program is missing. On Debian or Ubuntu, run:" >&2
        echo "    sudo apt-get install munge slurmctld slurmd slurm-client python3" >&2
        exit 2
    fi
done

unset "${!SLURM_@}" "${!SBATCH_@}"
state=$(mktemp -d)
export SLURM_CONF=$state/slurm.conf
daemons=()

stop() {
    if ((${#daemons[@]})); then
        timeout 10 scancel --quiet --partition=private || true
        for _ in {1..20}; do
            [[ -z $(timeout 2 squeue --noheader) ]] && break
            sleep 0.5
        done
        kill "${daemons[@]}" 2>/dev/null || true
        wait
    fi
    rm -rf "$state"
}
trap stop EXIT

free_port() {
    python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])'
}

# Four CPUs are declared whatever the machine has, so that every template fits.
cat >"$SLURM_CONF" <<CONFIGURATION
ClusterName=private
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=$(free_port)
SlurmdPort=$(free_port)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
AuthInfo=socket=$state/munge.socket,cred_expire=10
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
ReturnToService=2
NodeName=private NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 CPUs=4
PartitionName=private Nodes=private Default=YES State=UP
CONFIGURATION

wait_until() {
    for _ in {1..60}; do
        "$@" && return
        sleep 0.5
    done
    echo "The private SLURM did not start:" >&2
    tail "$state"/*.log >&2
    exit 1
}
node_is_idle() { [[ $(sinfo --noheader --format=%t 2>/dev/null) == idle ]]; }

mkdir "$state/controller" "$state/node"
mungekey --create --keyfile="$state/munge.key"
# --force accepts a socket in a folder that only this user can enter.
munged --foreground --force --key-file="$state/munge.key" --socket="$state/munge.socket" \
    --pid-file="$state/munge.pid" --seed-file="$state/munge.seed" &>"$state/munged.log" &
daemons+=($!)
wait_until test -S "$state/munge.socket"
slurmctld -D &>"$state/slurmctld.log" &
daemons+=($!)
slurmd -D -N private &>"$state/slurmd.log" &
daemons+=($!)
wait_until node_is_idle

"$@"
