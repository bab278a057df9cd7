// Names that mean something else in Python or SymPy, and signs beside powers.
var lambda pi I b B gamma E;
varexo e;
parameters beta N S;
beta = 0.96; N = -2^2 + 4.5; S = 2^-1*3;

model;
gamma = 0.8*gamma(-1) + e;
lambda = E^-1;
lambda = beta*lambda(+1)*(0.9 + 0.3*exp(gamma(+1))*B^-0.7);
B = 0.9*B(-1) + I;
E + I = exp(gamma)*B(-1)^0.3;
b = -I^2 + N*b(-1) - -E^-2*S;
pi = beta*pi(+1) + -b^2/10/S;
end;

initval;
B = 2.9; I = 0.29; E = 1.1; lambda = 1/E; b = 2.4; pi = -9;
end;

shocks;
var e = 0.02^2;
end;

stoch_simul(order=2, irf=0);
