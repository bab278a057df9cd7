// A floor on investment as a complementarity condition, in either notation.
var c k i mu a;
varexo e;
parameters alpha beta delta floor_level;
alpha = 0.33; beta = 0.96; delta = 0.1; floor_level = 0.34;

model;
c^(-2) - mu = beta*(c(+1)^(-2)*(1 - delta + alpha*exp(a(+1))*k^(alpha - 1)) - (1 - delta)*mu(+1));
c + i = exp(a)*k(-1)^alpha;
k = (1 - delta)*k(-1) + i;
@#ifdef perpendicular
mu = 0 ⟂ i > floor_level;
@#else
[mcp='i > 0.34']
mu = 0;
@#endif
a = 0.9*a(-1) + e;
end;

steady_state_model;
a = 0; mu = 0;
k = ((1/beta - 1 + delta)/alpha)^(1/(alpha - 1));
i = delta*k; c = k^alpha - i;
end;
steady;

shocks;
var e; periods 1; values -0.05;
end;

perfect_foresight_setup(periods=300);
perfect_foresight_solver(lmmcp);
