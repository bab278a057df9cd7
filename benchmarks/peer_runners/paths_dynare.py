"""Paths by Dynare's perfect-foresight solver, in Octave."""

import subprocess
from pathlib import Path

import numpy as np
import systems
from protocol import TOLERANCE, clock, read_request, report

# Dynare's Newton stops stepping at a residual of 1.5e-8, so both sides of the test are scaled.
SCALE = 1000

# This follows a solve from the steady state, in which Octave has parsed its functions.
LOOP = """
verbatim;
starts = load('starts.txt'); decay = load('decay.txt'); rest = oo_.endo_simul;
carried = {carried}; compared = {compared}; paths = []; times = [];
for row = 1:rows(starts)
  tries = [];
  while numel(tries) < 3 && sum(tries) < {budget} / rows(starts) / 2
    oo_.endo_simul = rest;
    oo_.endo_simul(carried, 1) = starts(row, 1:numel(carried));
    oo_.exo_simul(2:end, :) = decay * starts(row, numel(carried) + 1:end);
    began = cputime;
    perfect_foresight_solver;
    tries(end + 1) = cputime - began;
  end
  times(end + 1, :) = [min(tries), sum(tries)];
  assert(oo_.deterministic_simulation.status);
  paths = [paths; oo_.endo_simul(compared, 2:end - 1)'];
  if sum(times(:, 1)) > {budget}, break; end
end
save('-ascii', '-double', 'paths.txt', 'paths'); save('-ascii', '-double', 'times.txt', 'times');
file = fopen('version.txt', 'w'); fputs(file, [dynare_version ', Octave ' version]); fclose(file);
end;
"""


def model_file(system, request):
    names, options = list(system.steady), request["options"]
    equations = "".join(f"{SCALE}*({text}) = 0;\n" for text in system.residuals)
    for ours, theirs in {"_lag": "(-1)", "_lead": "(+1)", "**": "^", "maximum": "max"}.items():
        equations = equations.replace(ours, theirs)
    values = "".join(f"{name} = {value};\n" for name, value in system.steady.items())
    flags = f"({options['model']})" if options["model"] else ""
    loop = LOOP.format(
        carried=[names.index(name) + 1 for name in system.carried],
        compared=[names.index(name) + 1 for name in system.compared],
        budget=request["budget"],
    )
    return (
        f"var {' '.join(names)};\nvarexo {' '.join(system.exogenous)};\n"
        f"model{flags};\n{equations}end;\ninitval;\n{values}end;\n"
        f"perfect_foresight_setup(periods={request['periods']});\n"
        f"perfect_foresight_solver(noprint, tolf={SCALE * TOLERANCE:g}, "
        f"stack_solve_algo={options['stack_solve_algo']});\n{loop}"
    )


def main(request):
    system, periods = systems.system(request), request["periods"]
    Path("economy.mod").write_text(model_file(system, request))
    np.savetxt("starts.txt", request["states"])
    np.savetxt("decay.txt", system.rho ** np.arange(periods + 1))
    start = clock()
    subprocess.run(["octave", "--no-gui", "--eval", "dynare economy nolog"], check=True)
    total, times = clock() - start, np.loadtxt("times.txt", ndmin=2)
    paths = np.loadtxt("paths.txt").reshape(len(times), periods, -1)
    report(
        version=Path("version.txt").read_text(),
        setup=total - times[:, 1].sum(),
        seconds=times[:, 0].mean(),
        answers=paths,
    )


if __name__ == "__main__":
    main(read_request())
