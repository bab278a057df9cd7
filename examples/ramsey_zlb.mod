// Optimal monetary policy under commitment, with a zero lower bound on the interest rate.
//
// A New Keynesian economy with Rotemberg's price-adjustment costs. A subsidy offsets the markup,
// so the planner holds prices stable unless bonds are in such demand that the rate would have
// to fall below zero. It then promises inflation, and the promises are states: MULT_1, MULT_2.

var c ${c}$ (long_name='Consumption')
    pi ${\Pi}$ (long_name='Gross inflation')
    r ${r}$ (long_name='Net nominal interest rate')
    d ${d}$ (long_name='Demand for safe bonds');
varexo e;
parameters beta theta phi rho;

beta = 0.994;
theta = 6;     // elasticity of substitution between goods
phi = 200;     // cost of changing prices
rho = 0.8;

model;
  # y = c/(1 - phi/2*(pi - 1)^2);
  # y_next = c(+1)/(1 - phi/2*(pi(+1) - 1)^2);
  [name='Euler equation']
  1/(c*(1 + r)*exp(d)) = beta/(c(+1)*pi(+1));
  [name='Phillips curve']
  (phi*(pi - 1)*pi - (theta - 1)*(c*y - 1))*y/c = beta*phi*(pi(+1) - 1)*pi(+1)*y_next/c(+1);
  d = rho*d(-1) + e;
end;

initval; c = 1; pi = 1; r = 1/beta - 1; end;
shocks; var e; stderr 0.0025; end;

planner_objective log(c) - (c/(1 - phi/2*(pi - 1)^2))^2/2;
ramsey_model(planner_discount=beta, instruments=(r));
ramsey_constraints; r > 0; end;

stoch_simul(order=1);
