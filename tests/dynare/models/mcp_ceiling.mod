// A ceiling on the interest rate. Dynare 5 needs a number where the other forms have exp().
var x p r demand;
varexo e;
parameters cap;
cap = 0.01;

model;
x = x(+1) - (log(r) - p(+1)) + demand;
p = 0.99*p(+1) + 0.05*x;
@#if defined(perpendicular)
r = exp(1.5*p + 0.25*x) _|_ 0.5 < r < exp(cap);
@#elseif defined(symbolic)
[mcp='r < exp(cap)']
r = exp(1.5*p + 0.25*x);
@#else
[mcp='r < 1.010050167084168']
r = exp(1.5*p + 0.25*x);
@#endif
demand = 0.7*demand(-1) + e;
end;

initval;
r = 1;
end;
steady;

shocks;
var e; periods 2; values 0.02;
end;

perfect_foresight_setup(periods=300);
perfect_foresight_solver(lmmcp);
