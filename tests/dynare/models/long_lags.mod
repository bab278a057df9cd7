// Three-period lags, news two periods ahead, a moving average, and a lead on a shock.
var c k a average;
varexo e news u;
parameters alpha beta;
alpha = 0.33; beta = 0.96;

model;
1/c = beta*exp(u(+1))/c(+1)*(0.9 + alpha*exp(a(+1))*k^(alpha - 1));
c + k = exp(a + 0.3*u(-1))*k(-1)^alpha + 0.9*k(-1) + 0.02*(k(-3) - k(-2));
a = 0.85*a(-1) + e + 0.4*e(-1) + news(-2);
average = (c + c(-1) + c(-2))/3*exp(a(-1));
end;

initval;
k = 3.5; c = 1.2; average = c;
end;

shocks;
var e; stderr 0.01;
var news; stderr 0.007;
var u; stderr 0.02;
end;

stoch_simul(order=2, irf=0);
