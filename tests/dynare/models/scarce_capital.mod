// So little capital that a full Newton step from the steady state makes it negative.
var c k;
varexo a;
parameters alpha beta;
alpha = 0.33; beta = 0.95;

model;
c^(-0.5) = beta*c(+1)^(-0.5)*(0.9 + alpha*a(+1)*k^(alpha - 1));
c + k = a*k(-1)^alpha + 0.9*k(-1);
end;

initval;
a = 1; k = 0.002; c = 0.1;
end;

endval;
k = 3; c = 1;
end;
steady;

perfect_foresight_setup(periods=300);
perfect_foresight_solver;
