// With no habit and no adjustment cost, some leads and lags have a coefficient of zero.
var c k lambda a y;
varexo e;
parameters alpha beta habit foresight;
alpha = 0.33; beta = 0.97; habit = 0; foresight = 0;

model;
lambda = 1/(c - habit*c(-1)) - beta*habit/(c(+1) - habit*c);
lambda = beta*lambda(+1)*(0.9 + alpha*exp(a(+1))*k^(alpha - 1));
y = exp(a)*k(-1)^alpha + foresight*y(+1) + 0*k(+1);
c + k = y + 0.9*k(-1);
a = 0.9*a(-1) + e;
end;

initval;
k = 4; y = 1.6; c = 1.2; lambda = 1/c;
end;

shocks;
var e; stderr 0.01;
end;

stoch_simul(order=2, irf=0);
