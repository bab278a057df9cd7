// Two constraints, one with no relax condition, and an equation that depends on both.
var x p r shadow transfer demand;
varexo e;
parameters lowest cap;
lowest = -0.01; cap = 0.002;

model;
x = x(+1) - (r - p(+1)) + demand + transfer;
p = 0.99*p(+1) + 0.05*x;
shadow = 0.5*shadow(-1) + 0.5*(1.5*p + 0.25*x);
[name='rate', relax='zlb']
r = shadow;
[name='rate', bind='zlb']
r = lowest;
[name='transfer', relax='capped']
transfer = -0.1*x;
[name='transfer', bind='capped', relax='zlb']
transfer = cap;
[name='transfer', bind='capped,zlb']
transfer = cap + 0.05*(lowest - shadow);
demand = 0.8*demand(-1) + e;
end;

occbin_constraints;
name 'zlb'; bind shadow <= lowest; relax shadow > lowest;
name 'capped'; bind -0.1*x > cap;
end;

steady_state_model;
x = 0; p = 0; r = 0; shadow = 0; transfer = 0; demand = 0;
end;
steady;

shocks;
var e; stderr 0.004;
end;

shocks(surprise);
var e; periods 1 3 20; values -0.02 -0.005 0.01;
end;

occbin_setup;
occbin_solver(simul_periods=40, simul_check_ahead_periods=200);
