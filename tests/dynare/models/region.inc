c^(-gamma) = beta*c(+1)^(-gamma)*(0.9 + 0.3*exp(a_@{r}(+1))*k_@{r}^(-0.7));
a_@{r} = @{persistence(j)}*a_@{r}(-1) + e_@{r}
@#for s in others(r)
  + 0.01*a_@{s}(-1)
@#endfor
;
