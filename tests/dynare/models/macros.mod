// Regions that share one good, written with most of the macro language.
@#ifndef regions
  @#define regions = ["north", "south"] + \\
                     ["east"]
@#endif
@#define persistence(j) = 0.95 - j/20   // a function
@#define others(r) = [s in regions when s != r]
@#define curvature = 2

var c;
parameters beta gamma;
beta = 0.96;
@#if curvature == 1
gamma = 1;
@#elseif curvature > 1 && !defined(log_utility)
gamma = @{curvature^2 - 1};
@#else
@#error "the curvature must be at least one"
@#endif
@#for r in regions
var k_@{r} a_@{r};
varexo e_@{r};
@#endfor

model;
@#for j in 1:length(regions)
  @#define r = regions[j]
  @#include "region.inc"
@#endfor
@{length(regions)}*c =
@#for (sign_of, r) in ["+"]*regions
  @{sign_of} exp(a_@{r})*k_@{r}(-1)^0.3 + 0.9*k_@{r}(-1) - k_@{r}
@#endfor
;
end;

initval;
c = 1;
@#for r in regions
k_@{r} = 3;
@#endfor
end;

shocks;
@#for j in [2*i - 1 for i in 1:length(regions)] when j > 0
var e_@{regions[(j + 1)/2]}; stderr @{j/200};
@#endfor
end;

@#ifdef first_order
stoch_simul(order=1, irf=0);
@#else
stoch_simul(order=2, irf=0);
@#endif
