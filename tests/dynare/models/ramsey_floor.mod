// Commitment at the zero lower bound, with a quadratic loss, after a fall in the natural rate.
var pi x i;
varexo natural;
parameters beta kappa;
beta = 0.99; kappa = 0.05;
model;
  pi = beta*pi(+1) + kappa*x;
  x = x(+1) - (i - pi(+1) - natural);
end;
initval; natural = 0.01; i = 0.01; end;
planner_objective pi^2 + 0.05*x^2;
ramsey_model(planner_discount=beta);
ramsey_constraints; i > 0; end;
steady;
shocks; var natural; periods 1:6; values -0.01; end;
perfect_foresight_setup(periods=100);
perfect_foresight_solver(lmmcp);
