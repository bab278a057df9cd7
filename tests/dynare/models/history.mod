// A start from given history, with second lags of a choice and of a process.
var c k a;
varexo e;
parameters alpha beta;
alpha = 0.33; beta = 0.95;

model;
1/c = beta/c(+1)*(0.9 + alpha*exp(a(+1))*k^(alpha - 1));
c + k = exp(a)*k(-1)^alpha + 0.8*k(-1) + 0.1*k(-2);
a = 1.1*a(-1) - 0.3*a(-2) + e;
end;

initval;
k = 3; c = 1;
end;
steady;

histval;
k(0) = 2.5; k(-1) = 2.2;
a(0) = 0.05; a(-1) = -0.02;
end;

perfect_foresight_setup(periods=300);
perfect_foresight_solver;
