// The price level has a unit root, so only the steady-state block pins it down.
var x p level demand;
varexo e;
parameters beta;
beta = 0.99;

model;
x = x(+1) - (1.5*p - p(+1)) + demand;
p = beta*p(+1) + 0.1*x;
level = level(-1) + p;
demand = 0.8*demand(-1) + e;
end;

steady_state_model;
x = 0; p = 0; level = 2; demand = 0;
end;

shocks;
var e; stderr 0.005;
end;

stoch_simul(order=1, irf=0);
