"""Dynare files for the output of stoch_simul. Run this file to store what Dynare makes of them.

That needs Debian's dynare and octave. The tests only read reference/.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

REFERENCE = Path(__file__).parent / "reference"

# Habits, a volatility that moves, correlated shocks, and a price of risk.
HABITS = """
var y c k q rf a v g; varexo ea ev eg; parameters alpha beta delta gamma h;
alpha = 0.3; beta = 0.98; delta = 0.05; gamma = 4; h = 0.4;
model;
# sdf = beta*((c(+1) - h*c)/(c - h*c(-1)))^(-gamma);
y = exp(a)*k(-1)^alpha;
c + k + g = y + (1 - delta)*k(-1);
1 = sdf*(alpha*y(+1)/k + 1 - delta);
1 = sdf*rf;
q = sdf*(q(+1) + c(+1));
a = 0.9*a(-1) + @{VOLATILITY}*ea;
v = 0.7*v(-1) + ev;
@{SPENDING};
end;
steady_state_model;
a = 0; v = 0; g = 0.2; k = (alpha/(1/beta - 1 + delta))^(1/(1 - alpha));
y = k^alpha; c = y - delta*k - g; rf = 1/beta; q = beta*c/(1 - beta);
end;
shocks; var ea; stderr 0.02; var ev; stderr 0.2; var eg; stderr 0.05; corr ea, eg = 0.4; end;
steady;
"""
CURVED = HABITS.replace("@{VOLATILITY}", "exp(v)").replace(
    "@{SPENDING}", "log(g/0.2) = 0.8*log(g(-1)/0.2) + eg"
)
STRAIGHT = HABITS.replace("@{VOLATILITY}*ea", "ea + 0.01*v").replace(
    "@{SPENDING}", "g = 0.04 + 0.8*g(-1) + 0.2*eg"
)
POSITIVE = """
var y c k z; varexo e u; parameters alpha; alpha = 0.3;
model;
y = z*k(-1)^alpha*exp(u); c + k = y + 0.9*k(-1);
1/c = 0.98/c(+1)*(alpha*y(+1)/k + 0.9); log(z) = 0.9*log(z(-1)) + e;
end;
steady_state_model; z = 1; k = (alpha/(1/0.98 - 0.9))^(1/(1 - alpha)); y = k^alpha; c = y - 0.1*k; end;
shocks; var e; stderr 0.02; var u; stderr 0.01; end;
steady;
"""
DRIFTING = """
var p pi x; varexo e u;
model(linear);
pi = 0.9*pi(+1) + 0.2*x + u; x = 0.9*x(-1) - 0.2*x(-2) + e + 0.3*e(-1); p = p(-1) + pi;
end;
shocks; var e; stderr 0.5; var u; stderr 0.2; end;
"""
# Each case's order, and its file.
CASES = {
    "plain": (1, CURVED + "stoch_simul(order=1, ar=3, irf=8, conditional_variance_decomposition=[1 4 12]);"),
    "hp": (1, CURVED + "stoch_simul(order=1, hp_filter=1600, irf=5, irf_shocks=(eg, ea)) q y c;"),
    "bandpass": (1, CURVED + "stoch_simul(order=1, bandpass_filter=[6 32], irf=5, relative_irf) y c;"),
    "logs": (1, POSITIVE + "stoch_simul(order=1, loglinear, irf=5);"),
    "unit_root": (1, DRIFTING + "stoch_simul(order=1, irf=5);"),
    "unit_root_hp": (1, DRIFTING + "stoch_simul(order=1, irf=5, hp_filter=100);"),
    "second": (2, CURVED + "stoch_simul(order=2, irf=0);"),
    "second_pruned": (2, CURVED + "stoch_simul(order=2, pruning, irf=0);"),
    "third": (3, CURVED + "stoch_simul(order=3, pruning, irf=0);"),
    "third_simulated": (3, STRAIGHT + "stoch_simul(order=3, pruning, irf=0, periods=30, drop=0);"),
}  # fmt: skip
FIELDS = """steady_state mean var autocorr variance_decomposition contemporaneous_correlation irfs
conditional_variance_decomposition endo_simul exo_simul dr var_list""".split()  # noqa: SIM905

if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        text = "options_.nograph = 1; options_.contemporaneous_correlation = 1;\n" + CASES[name][1]
        script = f"""dynare subject;
        oo_ = rmfield(oo_, setdiff(fieldnames(oo_), strsplit('{" ".join(FIELDS)}')));
        oo_.dr = rmfield(oo_.dr, intersect(fieldnames(oo_.dr), {{'g_0', 'g_1', 'g_2', 'g_3', 'pruning'}}));
        M_ = rmfield(M_, setdiff(fieldnames(M_), {{'endo_names', 'exo_names', 'params', 'Sigma_e'}}));
        save('-v7', '{REFERENCE.resolve() / name}.mat', 'oo_', 'M_')"""
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "subject.mod").write_text(text)
            done = subprocess.run(["octave-cli", "--eval", script], cwd=folder, capture_output=True)
        print(name, (done.stdout + done.stderr).decode()[-1000:] if done.returncode else "")
