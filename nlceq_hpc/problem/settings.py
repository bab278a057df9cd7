"""A job's settings. None means that the run chooses, and records its choice. See docs/jobs.md."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from nlceq_hpc.paths.terminal import Terminal
from nlceq_hpc.problem.schema import Between

Count = Annotated[int, Between(0, 10**9)]
Positive = Annotated[float, Between(1e-300, 1e300)]
Rule = Literal["auto", "monte-carlo", "gauss-hermite", "monomial", "monomial5"]
HermiteNodes = Annotated[int, Between(1, 200)]

# The aim and the budget of a job that fixes nothing, and the budget of one that gives a tolerance.
DEFAULT_TOLERANCE, DEFAULT_SECONDS, TOLERANCE_SECONDS = 1e-4, 100.0, 600.0
# A late result is better than none, so a first round may take this long whatever the budget.
LEAST_SECONDS = 10.0


@dataclass(frozen=True)
class ModelSettings:
    name: str | None = None
    file: str | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    defines: dict[str, Any] = field(default_factory=dict)
    shock_scale: Positive | None = None
    matlab: Literal["octave"] | None = None
    matlab_seconds: Annotated[float, Between(0.1, 10**6)] | None = None
    results: str | None = None


@dataclass(frozen=True)
class MethodSettings:
    name: Literal["nlceq", "value-iteration", "projection", "perturbation", "piecewise-linear"] = (
        "nlceq"
    )
    solver: Literal["auto", "newton", "ipopt"] = "auto"


@dataclass(frozen=True)
class HorizonSettings:
    periods: Annotated[int, Between(1, 100_000)] | None = None
    terminal: Terminal = "auto"


@dataclass(frozen=True)
class DomainSettings:
    fit: dict[str, list[float]] = field(default_factory=dict)
    test: dict[str, list[float]] = field(default_factory=dict)
    deviations: Positive = 4.0
    simulate: Count = 0


@dataclass(frozen=True)
class GridSettings:
    kind: Literal[
        "auto", "smolyak", "chebyshev", "multilinear", "adaptive", "dimension-adaptive"
    ] = "auto"
    level: Annotated[int, Between(0, 100)] | None = None
    rule: Literal["clenshaw-curtis", "fejer2"] = "clenshaw-curtis"
    weights: dict[str, Positive] = field(default_factory=dict)
    degree: Annotated[int, Between(0, 1000)] = 10
    stretch: bool = True
    points: Annotated[int, Between(2, 10**6)] = 21
    tolerance: Annotated[float, Between(0, 1e300)] = 1e-4
    max_nodes: Annotated[int, Between(1, 10**9)] = 10_000
    fit: Literal["all", "expectations"] | list[str] = "all"


@dataclass(frozen=True)
class RiskSettings:
    treatment: Literal["none", "drift", "iterate"] | None = None
    rule: Rule = "auto"
    nodes: HermiteNodes | None = None
    tolerance: Positive = 1e-7
    max_iterations: Annotated[int, Between(1, 10**6)] = 1000


@dataclass(frozen=True)
class PerturbationSettings:
    order: Annotated[int, Between(1, 3)] = 1
    logs: bool | list[str] = False


@dataclass(frozen=True)
class ValueIterationSettings:
    chain: Literal["tauchen", "rouwenhorst"] = "tauchen"
    states: Annotated[int, Between(5, 2000)] | None = None
    points: Annotated[int, Between(5, 2000)] | None = None
    howard_steps: Annotated[int, Between(0, 10**4)] = 30
    tolerance: Positive = 1e-8
    max_iterations: Annotated[int, Between(1, 10**6)] = 500


@dataclass(frozen=True)
class ProjectionSettings:
    condition: Literal[
        "collocation", "galerkin", "moments", "least-squares", "parameterised-expectations"
    ] = "parameterised-expectations"
    degree: Annotated[int, Between(1, 200)] | None = None
    tolerance: Positive = 1e-8
    max_iterations: Annotated[int, Between(1, 10**6)] = 50


@dataclass(frozen=True)
class ErrorSettings:
    points: Count = 1000
    sample: Literal["uniform", "simulation"] = "uniform"
    rule: Rule = "auto"
    draws: Annotated[int, Between(4, 10**8)] = 1000
    nodes: HermiteNodes | None = None
    seed: Annotated[int, Between(0, 2**63)] = 0
    approximation_points: Count | None = None
    split: bool = True


@dataclass(frozen=True)
class TargetSettings:
    tolerance: Positive | None = None
    seconds: Positive | None = None
    max_nodes: Annotated[int, Between(1, 10**9)] = 300_000
    variables: list[str] | None = None


@dataclass(frozen=True)
class Settings:
    model: ModelSettings = ModelSettings()
    method: MethodSettings = MethodSettings()
    horizon: HorizonSettings = HorizonSettings()
    domain: DomainSettings = DomainSettings()
    grid: GridSettings = GridSettings()
    risk: RiskSettings = RiskSettings()
    perturbation: PerturbationSettings = PerturbationSettings()
    value_iteration: ValueIterationSettings = ValueIterationSettings()
    projection: ProjectionSettings = ProjectionSettings()
    errors: ErrorSettings = ErrorSettings()
    target: TargetSettings = TargetSettings()
