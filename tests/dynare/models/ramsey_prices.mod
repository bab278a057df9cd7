// A planner sets the interest rate, with sticky prices, a markup and habits.
var c n pi r a u;
varexo ea eu;
parameters beta theta phi habit rho;
beta = 0.99; theta = 6; phi = 60; habit = 0.5; rho = 0.9;
model;
  # mu = 1/(c - habit*c(-1));
  # mu_next = 1/(c(+1) - habit*c);
  mu = beta*r*mu_next/pi(+1);
  phi*(pi - 1)*pi = 1 - theta*exp(u) + theta*exp(u)*n/(mu*exp(a))
                    + beta*mu_next/mu*phi*(pi(+1) - 1)*pi(+1)*exp(a(+1) - a)*n(+1)/n;
  c = exp(a)*n*(1 - phi/2*(pi - 1)^2);
  a = rho*a(-1) + ea;
  u = 0.5*u(-1) + eu;
end;
initval; r = 1/beta; end;
steady_state_model;
  a = 0; u = 0; pi = beta*r;
  share = 1 - phi/2*(pi - 1)^2;
  n = sqrt(((1 - beta)*phi*(pi - 1)*pi + theta - 1)/(theta*(1 - habit)*share));
  c = share*n;
end;
shocks; var ea; stderr 0.01; var eu; stderr 0.02; end;
planner_objective log(c) - n^2/2;
ramsey_model(planner_discount=beta, instruments=(r));
stoch_simul(order=2, irf=0);
