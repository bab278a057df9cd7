// Capital is dated at the start of the period, also inside the locals.
var c k z;
varexo e;
parameters alpha beta delta rho;
predetermined_variables k;
alpha = 0.36; beta = 0.98; delta = 0.06; rho = 0.9;

model;
# output = exp(z)*k^alpha;
# product = alpha*exp(z(+1))*k(+1)^(alpha - 1);
# gross = 1 - delta + product;
1/c = beta*gross/c(+1);
k(+1) = output + (1 - delta)*k - c;
z = rho*z(-1) + e;
end;

initval;
k = 10; c = 1.7;
end;

shocks;
var e; stderr 0.02;
end;

stoch_simul(order=2, irf=0);
