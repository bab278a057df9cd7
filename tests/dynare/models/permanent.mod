// A move from one steady state to another, delayed by three periods.
var c k;
varexo productivity;
parameters alpha beta;
alpha = 0.33; beta = 0.95;

model;
c^(-2) = beta*c(+1)^(-2)*(0.9 + alpha*productivity(+1)*k^(alpha - 1));
c + k = productivity*k(-1)^alpha + 0.9*k(-1);
end;

initval;
productivity = 1; k = 3; c = 1;
end;
steady;

endval;
productivity = 1.2;
end;
steady;

shocks;
var productivity; periods 1:3; values 1;
end;

perfect_foresight_setup(periods=300);
perfect_foresight_solver;
