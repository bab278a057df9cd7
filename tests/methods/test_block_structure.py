"""What the engine reads from a model's equations, and the algebra that it builds on that."""

import numpy as np
import pytest
from wide_cases import CASES

from nlceq_hpc import expect
from nlceq_hpc.jobs import find_job, job_overrides
from nlceq_hpc.methods.expectations.many_blocks.draws import one_shock_rule
from nlceq_hpc.model.loading import build
from nlceq_hpc.numerics.anderson import Anderson
from nlceq_hpc.period.blockwise.blocks import blocks_of
from nlceq_hpc.steady_state.search import steady_state


def blocks(model):
    return blocks_of(model, steady_state(model))


def case(name, **parameters):
    return blocks(find_job(CASES[name][0], job_overrides({}, parameters)).model())


def test_agents_are_alike_and_meet_in_their_prices():
    found = case("agents", agents=12)
    assert [len(own) for own in found.own] == [2] * 12 and len(set(found.own)) == 12
    assert len(set(found.likeness)) == 1 and found.coupled and all(found.kinks)


def test_unlike_firms_share_only_an_exogenous_price():
    found = case("firms", firms=12)
    assert len(set(found.own)) == len(set(found.likeness)) == 12 and not found.coupled


@pytest.mark.parametrize("countries", [8, 21, 50])
def test_a_shock_that_all_share_leaves_countries_alike(countries):
    job = find_job({"model": {"name": "multicountry"}}, {"model.parameters.countries": countries})
    assert len(set(blocks(job.model()).likeness)) == 1


def written_out(m):
    for k in range(10):
        d = m.ar1(f"d{k}", 0.9, 0.1 if k else 0.2, logs=True)
        p = m.control(f"p{k}", guess=10)
        m.equation(f"price{k}", p == 0.9 * expect(p.next + d.next))


def test_blocks_need_no_index():
    found = blocks(build(written_out))
    assert sorted(found.own) == [(k,) for k in range(10)]
    assert sorted(map(found.likeness.count, set(found.likeness))) == [1, 9]


@pytest.mark.parametrize("pairs", [3, 4, 8, 32])
def test_equally_likely_draws_have_the_normals_moments(pairs):
    sizes = one_shock_rule(pairs)
    assert [(sizes**2).mean(), (sizes**4).mean()] == pytest.approx([1, 3], rel=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_anderson_solves_a_linear_map_in_about_as_many_steps_as_it_has_unknowns(seed):
    rng, mixer, x = np.random.default_rng(seed), Anderson(10), np.zeros(6)
    slopes, constant = np.diag(rng.uniform(0.3, 0.99, 6)), rng.standard_normal(6)
    for _ in range(16):
        image = slopes @ x + constant
        x = mixer(image, image - x)
    assert x == pytest.approx(np.linalg.solve(np.eye(6) - slopes, constant), rel=1e-6)
