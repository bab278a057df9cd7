/* Stochastic growth, with every kind of comment,
   TeX names, long names and equation tags. */
var c $c$ (long_name='Consumption; per head'), k ${k_t}$ (long_name='Capital, 100% owned')
    a $\mathcal{A}$ (long_name='Productivity', sector='all');
varexo e $\varepsilon$;
parameters alpha $\alpha$, beta, delta, rho, sigma, k_star;

alpha = 1/3;  beta = .99; // a quarter
delta = 2.5d-2;           % a Fortran exponent
rho = 95E-2; sigma = 2.;
k_star = ((1/beta - 1 + delta)/alpha)^(1/(alpha - 1));

model;
[name='euler', source='textbook']
c^(-sigma) = beta*c(+1)^(-sigma)*(1 - delta /* net of wear */ + alpha*a(1)*k^(alpha - 1));
[name='budget']
c + k - a*k(-1)^alpha - (1 - delta)*k(-1);
log(a) = rho*ln(a(-1)) + e;
end;

steady_state_model;
a = 1; k = k_star; c = k^alpha - delta*k;
end;

shocks;
var e; stderr 0.01;
end;

steady;
check;
stoch_simul(order=2, irf=0) c k;
