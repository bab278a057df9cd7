// Foreseen shocks: to a level with a lead and a lag, and to the innovation of a process.
var c k a;
varexo tax e;
parameters alpha beta size;
alpha = 0.33; beta = 0.95; size = 0.02;
steps = [0.01; -0.02; 0.03];

model;
1/c = beta/c(+1)*(0.9 + (1 - tax(+1))*alpha*a(+1)*k^(alpha - 1));
c + k = a*k(-1)^alpha*(1 - 0.1*tax(-1)) + 0.9*k(-1);
log(a) = 0.8*log(a(-1)) + e;
end;

initval;
tax = 0.2; a = 1; k = 2; c = 1;
end;
steady;

shocks;
var tax; periods 1, 3:5 8; values 0.25, 0.3 (0.2 - size);
var e; periods 1 4:6 9; values -0.05 (steps) (2*size);
end;

perfect_foresight_setup(periods=300);
perfect_foresight_solver;
