// A lower bound with exp() and a parameter in it, and a capped transfer.
var x p r shadow transfer demand;
varexo e;
parameters lowest;
lowest = -0.01;

model;
x = x(+1) - (log(r) - p(+1)) + demand + transfer;
p = 0.99*p(+1) + 0.05*x;
shadow = 0.5*shadow(-1) + 0.5*(1.5*p + 0.25*x);
r = max(exp(lowest), exp(shadow));
transfer = min(-0.1*x, 0.002);
demand = 0.8*demand(-1) + e;
end;

initval;
r = 1;
end;
steady;

shocks;
var e; periods 1 3; values -0.02 -0.005;
end;

perfect_foresight_setup(periods=300);
// Dynare's default algorithm stalls here at a residual of 1e-8.
perfect_foresight_solver(stack_solve_algo=6);
