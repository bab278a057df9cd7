// steady_state() of a variable and of an expression, with only a rough initval.
var c k y g a gap;
varexo e;
parameters alpha beta;
alpha = 0.33; beta = 0.97;

model;
1/c = beta/c(+1)*(0.9 + alpha*y(+1)/k);
y = a*k(-1)^alpha;
g = 0.2*steady_state(y)*(y/STEADY_STATE(y))^(-0.5);
c + k + g = y + 0.9*k(-1);
gap = log(c/y) - steady_state(log(c(+1)/y)) + a - steady_state(a);
a = 0.1*1.05 + 0.9*a(-1) + e;
end;

initval;
a = 1; k = 3; y = 1.3; c = 0.8; g = 0.2;
end;

shocks;
var e; stderr 0.01;
end;

stoch_simul(order=2, irf=0);
