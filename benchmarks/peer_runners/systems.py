"""The path problems as square systems of text, which each peer's runner puts in its own syntax.

`x_lag` and `x_lead` are x a period earlier and later. After the last period, variables are at
the steady state. Each exogenous state is a log deviation, which decays at the rate `rho`.
"""

from dataclasses import dataclass

import economies


@dataclass(frozen=True)
class System:
    """A state is the `carried` variables' lags, then the exogenous states."""

    steady: dict
    residuals: list
    carried: list
    exogenous: list
    rho: float
    compared: list

    def split(self, state):
        return state[: len(self.carried)], state[len(self.carried) :]


def system(request):
    return zero_bound() if request["model"] == "nk_zlb" else world(economies.countries(request))


def world(p):
    """The conditions of the bundled world.mod, with consumption substituted out."""
    labels = [f"{j:03}" for j in range(p.count)]
    alpha, gamma, eta = p.alpha, float(p.gamma[0]), float(p.eta[0])
    residuals, spending = [], []
    for j in labels:
        k, l, a = f"k{j}", f"l{j}", f"a{j}"
        residuals += [
            f"{l} - (lam*exp({a})*{k}_lag**{alpha})**{1 / (1 / eta + alpha)}",
            f"lam*(1 + {p.phi}*({k}/{k}_lag - 1)) - {p.beta}*lam_lead*(1"
            f" + {p.phi / 2}*(({k}_lead/{k})**2 - 1)"
            f" + {alpha * p.A}*exp({p.rho}*{a})*({l}_lead/{k})**{1 - alpha})",
        ]
        spending.append(
            f"({k} - {k}_lag + {p.phi / 2}*({k} - {k}_lag)**2/{k}_lag"
            f" - {p.A}*exp({a})*{k}_lag**{alpha}*{l}**{1 - alpha})"
        )
    residuals.append(f"{p.count * p.A}*lam**(-{gamma}) + " + " + ".join(spending))
    capital = [f"k{j}" for j in labels]
    steady = dict.fromkeys([*capital, *(f"l{j}" for j in labels), "lam"], 1.0)
    return System(steady, residuals, capital, [f"a{j}" for j in labels], p.rho, capital)


def zero_bound():
    theta, alpha, beta, rho, share, target = 0.9, 6, 0.994, 0.8, 0.2, 1.005
    q = ((1 - theta * target ** (alpha - 1)) / (1 - theta)) ** (1 / (1 - alpha))
    v = (1 - theta) * q**-alpha / (1 - theta * target**alpha)
    chi2 = 1 / (1 - share) / (1 - theta * beta * target ** (alpha - 1))
    chi1 = q * chi2 * (alpha - 1) / alpha
    y = (chi1 * (1 - theta * beta * target**alpha) / v) ** 0.5
    steady = {"v": v, "chi1": chi1, "chi2": chi2, "y": y, "q": q, "p": target}
    steady["r"] = target / beta - 1
    discount = f"{beta}*exp({rho}*b)"
    residuals = [
        f"{discount}*(1 + r)*y/(y_lead*p_lead) - 1",
        f"y**2*v + {theta}*{discount}*p_lead**{alpha}*chi1_lead - chi1",
        f"{1 / (1 - share)} + {theta}*{discount}*p_lead**{alpha - 1}*chi2_lead - chi2",
        f"{alpha / (alpha - 1)}*chi1/chi2 - q",
        f"{1 - theta}*q**({1 - alpha}) + {theta}*p**{alpha - 1} - 1",
        f"maximum(0, {target / beta}*(p/{target})**2.5*(y/{y})**0.25 - 1) - r",
        f"{1 - theta}*q**(-{alpha}) + {theta}*p**{alpha}*v_lag - v",
    ]
    return System(steady, residuals, ["v"], ["b"], rho, ["y", "r"])
