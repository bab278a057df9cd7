// The built-in functions, each away from any kink.
var x roots logs angles arcs normal kinks;
varexo e;
parameters centre;
centre = sqrt(0.16) + 0*normcdf(1) + (2 > 3) + log10(100) - max(2, abs(-1));

model;
x = 0.3*centre + 0.7*x(-1) + e;
roots = sqrt(x) + cbrt(x(+1)) + 0.5*roots(+1);
logs = log10(x) + ln(x(+1))*exp(x) + 0.2*logs(-1);
angles = sin(x)*cos(x(+1)) + tan(x);
arcs = asin(x) + 2*acos(x(+1)) + atan(x);
normal = normcdf(x) + normcdf(x(+1), 0.1, 2) + normpdf(x) + normpdf(x, 1, 0.5) + erf(x);
kinks = abs(x - 1)*sign(x - 2) + max(x^2, -1) + min(x^3, 5) + (x > 0)*x + (x <= 0) + (x != 9);
end;

initval;
x = centre;
end;

shocks;
var e; stderr 0.01;
end;

stoch_simul(order=2, irf=0);
