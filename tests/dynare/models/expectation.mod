// Prices set on last period's information, and a shock whose mean is not zero.
var y p m;
varexo e level;
parameters share;
share = 0.4;

model;
p = share*EXPECTATION(-1)(p + 0.5*y^2) + (1 - share)*(0.5*p(+1) + 0.5*m);
y = level*exp(m - p);
m = 0.8*m(-1) + e;
end;

initval;
level = 0.5; y = 0.5; p = 0.1;
end;

shocks;
var e; stderr 0.02;
var level; stderr 0.01;
end;

stoch_simul(order=2, irf=0);
