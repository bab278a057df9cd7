// A borrowing limit that binds in the steady state, so "bind" names the slack regime.
var c b mu y;
varexo e;
parameters beta R m;
beta = 0.945; R = 1.05; m = 1;

model;
1/c = beta*R/c(+1) + mu;
c + R*b(-1) = y + b;
[name='limit', relax='slack']
b = m*y;
[name='limit', bind='slack']
mu = 0;
log(y) = 0.9*log(y(-1)) + e;
end;

occbin_constraints;
name 'slack'; bind mu < 0; relax b > m*y;
end;

steady_state_model;
y = 1; b = m; c = 1 + (1 - R)*b; mu = (1 - beta*R)/c;
end;
steady;

shocks;
var e; stderr 0.0131;
end;

shocks(surprise);
var e; periods 2 15; values 0.03 -0.03;
end;

occbin_setup;
occbin_solver(simul_periods=40, simul_check_ahead_periods=200);
