// Leads of two and three periods inside nonlinear terms, where E f(x) is not f(E x).
var c k a bond claim mixed;
varexo e;
parameters alpha beta gamma;
alpha = 0.33; beta = 0.96; gamma = 4;

model;
c^(-gamma) = beta*c(+1)^(-gamma)*(0.9 + alpha*exp(a(+1))*k^(alpha - 1));
c + k = exp(a)*k(-1)^alpha + 0.9*k(-1);
a = 0.9*a(-1) + e;
bond = beta^2*(c(+2)/c)^(-gamma);
claim = beta^3*c^gamma*exp(3*a(+3))/c(+3)^gamma + c(+1)*log(c(+2))/k(-1);
mixed = (c(+2) + k(+1) - 0.5*k(-1))^2 + exp(e(+2));
end;

initval;
k = 3.5; c = 1.2; bond = 0.9; claim = 0.9; mixed = 10;
end;

shocks;
var e; stderr 0.03;
end;

stoch_simul(order=2, irf=0);
