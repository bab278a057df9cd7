// A floor on investment as two regimes.
var c k i mu a;
varexo e;
parameters alpha beta delta phi;
alpha = 0.33; beta = 0.96; delta = 0.1; phi = 0.975;

model;
c^(-2) - mu = beta*(c(+1)^(-2)*(1 - delta + alpha*exp(a(+1))*k^(alpha - 1)) - (1 - delta)*mu(+1));
c + i = exp(a)*k(-1)^alpha;
k = (1 - delta)*k(-1) + i;
[name='investment', relax='floor']
mu = 0;
[name='investment', bind='floor']
i = phi*steady_state(i);
a = 0.9*a(-1) + e;
end;

occbin_constraints;
name 'floor'; bind i < phi*steady_state(i); relax mu < 0;
end;

steady_state_model;
a = 0; mu = 0;
k = ((1/beta - 1 + delta)/alpha)^(1/(alpha - 1));
i = delta*k; c = k^alpha - i;
end;
steady;

shocks;
var e; stderr 0.013;
end;

shocks(surprise);
var e; periods 1 12 20:21; values -0.04 0.05 -0.02;
end;

occbin_setup;
occbin_solver(simul_periods=40, simul_check_ahead_periods=200);
