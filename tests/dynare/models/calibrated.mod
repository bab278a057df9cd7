// The steady-state block sets two parameters, so that hours are a third and output is one.
var c k n y a;
varexo e;
parameters alpha beta delta chi scale hours;
alpha = 0.36; beta = 0.99; delta = 0.025; hours = 1/3; chi = 99;

model;
1/c = beta/c(+1)*(1 - delta + alpha*y(+1)/k);
chi*c/(1 - n) = (1 - alpha)*y/n;
y = scale*exp(a)*k(-1)^alpha*n^(1 - alpha);
c + k = y + (1 - delta)*k(-1);
a = 0.95*a(-1) + e;
end;

steady_state_model;
rental = 1/beta - 1 + delta;
y = 1; n = hours; a = 0;
k = alpha*y/rental;
c = y - delta*k;
scale = y/(k^alpha*n^(1 - alpha));
chi = (1 - alpha)*y/n*(1 - n)/c;
end;

shocks;
var e; stderr 0.007;
end;

stoch_simul(order=2, irf=0);
