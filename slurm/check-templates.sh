#!/bin/bash
# Run every template at small size, and compare its results with those of one process:
#     slurm/private-cluster.sh [--hosts 3] slurm/check-templates.sh
source "$(dirname "$0")/checks.sh"

nlceq run "${wide[@]}" --out plain &>plain.log
for template in many-machines requeue; do
    fill "$template" "$template" "${wide[@]}"
    sbatch --quiet --wait "$template.sbatch"
    same plain "$template" "$ranks"
done

fill one-machine one-machine "${wide[@]}" --ranks 2
sbatch --quiet --wait one-machine.sbatch
same plain one-machine 2

fill sweep sweep "${wide[@]}" --vary countries=3,30 --ranks 2
sbatch --quiet --wait sweep.sbatch
test -f sweep/1/solution.h5
same plain sweep/2 2

fill scaling scaling "${wide[@]}"
sbatch --quiet --wait scaling.sbatch
grep -q "^weak,$ranks," scaling/scaling.csv
same plain "scaling/strong-$ranks" "$ranks"

# No point can start from another, whose states differ, so the results must be the same.
group=$((ranks > 4 ? 2 : 1))
fill many-points many-points "${wide[@]}" --vary countries=30,3,-1 --group "$group"
sbatch --quiet --wait many-points.sbatch
test "$(cut -d, -f3 many-points/sweep.csv | xargs)" = "status solved solved failed"
same plain many-points/solutions/1.h5 "$group"

# A batch job inherits the variables of the interactive shell that submits it.
fill from-a-shell one-machine "${wide[@]}" --ranks 1
fill steps-from-a-shell many-machines "${wide[@]}"
(
    source <(grep '^export' steps-from-a-shell.sbatch)
    "$python" -c 'import pty, sys; sys.exit(bool(pty.spawn(sys.argv[1:])))' </dev/null \
        srun --ntasks=2 --pty bash -ec '
            ((SLURM_PROCID)) || for name in *from-a-shell.sbatch; do sbatch --parsable $name; done >ids'
)
wait_until has_left_queue "$(paste -sd, ids)"
same plain from-a-shell 1
same plain steps-from-a-shell "$ranks"

echo "Every template ran."
