// A linear New Keynesian model with correlated shocks, one of which has no process.
var x p r demand cost;
varexo e_d e_c e_r;
parameters beta theta smoothing;
beta = 0.99; theta = 0.75; smoothing = 0.7;
link = 0.3;

model(linear);
# kappa = (1 - theta)*(1 - beta*theta)/theta;
x = x(+1) - (r - p(+1)) + demand;
p = beta*p(+1) + kappa*x + cost;
r = smoothing*r(-1) + (1 - smoothing)*(1.5*p + 0.125*x) + e_r;
demand = 0.8*demand(-1) + e_d;
cost - 0.5*cost(-1) = -e_c;
end;

shocks;
corr e_d, e_r = -0.25;
var e_d; stderr 0.004;
var e_c = 0.002^2;
var e_r; stderr 0.001;
var e_d, e_c = link*0.004*0.002;
end;

stoch_simul(order=1, irf=0);
