// A growing economy, written in levels with a deflator.
var gross;
trend_var(growth_factor=gross) A;
var(deflator=A) c k;
varexo e;
parameters alpha beta mean_growth;
alpha = 0.33; beta = 0.98; mean_growth = 1.01;

model;
1/c = beta/c(+1)*(0.92 + alpha*A(+1)^(1 - alpha)*k^(alpha - 1));
c + k = A^(1 - alpha)*k(-1)^alpha + 0.92*k(-1);
log(gross/mean_growth) = 0.5*log(gross(-1)/mean_growth) + e;
end;

initval;
gross = mean_growth; k = 5; c = 1.2;
end;

shocks;
var e; stderr 0.005;
end;

stoch_simul(order=2, irf=0);
