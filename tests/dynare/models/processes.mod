// Exogenous processes: an AR(2), a VAR, one that feeds another at once, and one in ratios.
var c k a g h m q;
varexo e_a e_g e_h e_q;
parameters alpha beta q_bar;
alpha = 0.3; beta = 0.97; q_bar = 1.1;

model;
exp(h)/c = beta*exp(h(+1))/c(+1)*(0.92 + alpha*q(+1)*exp(a(+1))*k^(alpha - 1));
c + k + 0.2*exp(g + m) = q*exp(a)*k(-1)^alpha + 0.92*k(-1);
a = 1.2*a(-1) - 0.35*a(-2) + e_a;
m = 0.5*m(-1) + 0.3*g;
g = 0.8*g(-1) + 0.1*h(-1) + e_g;
h = 0.05*g(-1) + 0.6*h(-1) + e_h + 0.5*e_g;
q/q_bar = (q(-1)/q_bar)^0.7*exp(e_q);
end;

initval;
q = q_bar; k = 4.7; c = 1.2;
end;

shocks;
var e_a; stderr 0.005;
var e_g; stderr 0.02;
var e_h; stderr 0.01;
var e_q; stderr 0.004;
end;

stoch_simul(order=2, irf=0);
