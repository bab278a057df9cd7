#!/bin/bash
# Break runs part of the way through. Each must end, and then resume to the result of one process:
#     slurm/private-cluster.sh --hosts 3 slurm/check-faults.sh
: "${PRIVATE_CLUSTER:?run this under private-cluster.sh --hosts 3}"
source "$(dirname "$0")/checks.sh"
export NLCEQ_SILENCE_SECONDS=10

long=("${wide[@]}" --set model.parameters.countries=50)
nlceq run "${long[@]}" --out plain &>plain.log

host() { bash "$here/test-host.sh" "$@"; }
hosts_are_idle() { [[ $(sinfo --noheader --format=%t) == idle ]]; }
hosts_have_saved() { [[ -d $1 ]] && (($(find "$1" -name "*.part" -size +0 | wc -l) >= ranks / 2)); }
has_failed() { scontrol show job "$1" | grep -Eq 'JobState=(NODE_FAIL|FAILED)'; }

# start NAME TEMPLATE OPTION...: submit the job, and return once every host has saved some nodes.
start() {
    wait_until hosts_are_idle
    fill "$1" "$2" "${long[@]}"
    job=$(sbatch --parsable "${@:3}" "$1.sbatch")
    wait_until hosts_have_saved "$1"
}

# resume NAME RANKS
resume() {
    test ! -e "$1/solution.h5"
    wait_until hosts_are_idle
    job=$(sbatch --parsable --wait --ntasks="$2" "$1.sbatch")
    grep "batches were saved" "slurm-$job.out"
    same plain "$1" "$2"
}

# scancel sends the signal that SLURM itself sends near the time limit.
start requeued requeue
scancel --signal=USR1 "$job"
wait_until test -e requeued/solution.h5
wait_until has_left_queue "$job"
grep "stopped by SIGUSR1" "slurm-$job.out"
grep "batches were saved" "slurm-$job.out"
same plain requeued "$ranks"

# Rank 0 is on node1.
for name in node1 node3; do
    start "crashed-$name" many-machines --no-requeue
    host crash "$name"
    wait_until has_failed "$job"
    host boot "$name"
    resume "crashed-$name" $((ranks - 1))
done

start cut many-machines --no-requeue
host cut node2
wait_until has_failed "$job"
grep "has heard nothing from" "slurm-$job.out"
host mend node2
resume cut $((ranks / 2))

cat >raises.py <<'PYTHON'
import nlceq_hpc
from mpi4py import MPI

if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
    raise ValueError("the program's own fault")
nlceq_hpc.solve("growth")
PYTHON
wait_until hosts_are_idle
source <(grep '^export' cut.sbatch)
timeout 120 srun --ntasks="$ranks" "$python" raises.py &>slurm-raises.out && status=0 || status=$?
((status != 0 && status != 124))
grep -q "the program's own fault" slurm-raises.out
echo "ok: an exception on one rank ends the job"

echo "Every broken run ended, and resumed to the same result."
