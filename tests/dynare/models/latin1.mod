// Modèle de croissance, enregistré en Latin-1, with MATLAB lines around it.
close all
clc;
var c (long_name='Consommation réelle') k a;
varexo e;
parameters alpha beta;
annual_rate = 0.04;   % taux d'intérêt
alpha = 0.3;
beta = 1/(1 + annual_rate);
disp('début; end; var x;')
labels = {'c', ...
          'k'};

model;
1/c = beta/c(+1)*(0.9 + alpha*exp(a(+1))*k^(alpha - 1));
c + k = exp(a)*k(-1)^alpha + 0.9*k(-1);
a = 0.9*a(-1) + e;
end;

initval;
k = 3; c = 1;
end;

verbatim;
unused = [1 2; 3 4]';
end;

shocks;
var e; stderr 0.01;
end;

resid;
stoch_simul(order=2, irf=0);
for j = 1:2
    fprintf('%s: %f\n', labels{j}, oo_.steady_state(j));
end
