// rooted_results.mat holds the M_ and oo_ that Dynare 5.3 left after running this file.
var y k; varexo e; parameters g h; g = 1;
root = fzero(@(x) x^2 - 9, [0 5]);
h = root;
model; y = 0.5*y(+1) + h*k; k = 0.5*k(-1) + g + e; end;
steady;
spread = std([0.2 0 -0.2]);
shocks; var e; stderr spread; end;
stoch_simul(order=1, irf=0);
