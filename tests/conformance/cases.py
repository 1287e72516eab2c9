"""Every algorithm, one line each."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jfilt
from tests.conformance import papers
from tests.conformance.toys import PARTICLES, STEPS, RowsToy, SeriesToy, Toy

MOMENTS = ("estimate", "std", "cov", "log_evidence")
CLOUD = (*MOMENTS, "particles", "log_weights", "ess")


@dataclasses.dataclass(frozen=True)
class Case:
    """`make(toy)` builds the algorithm; `paper(toy)` is what its recursion should give."""

    name: str
    make: Callable
    paper: Callable
    start: Callable
    offers: tuple
    toy: type = Toy
    takes_loss: bool = False
    random: bool = False
    pytrees: bool = True  # or else vectors alone
    chain: bool = False  # whose every step takes the whole series
    decay: float = 1.0  # of the estimate, over a step with no observation
    part: Callable = lambda estimate: estimate  # that is shaped like the toy's parameters


def gaussian(name, make, paper):
    return Case(name, make, paper, lambda algo, t: algo.init(t.params, t.cov), MOMENTS)


def gaussian_filter(name, make, paper):
    return Case(name, make, paper, lambda algo, _: algo.init(), MOMENTS, decay=0.9)


def particle_filter(name, make, paper):
    return Case(name, make, paper, lambda algo, t: algo.init(t.key), CLOUD, random=True, decay=0.9)


def particle_optimizer(name, make, paper, offers=CLOUD, start=None):
    start = start or (lambda algo, t: algo.init(t.key, t.params, t.cov))
    return Case(name, make, paper, start, offers, takes_loss=True, random=True)


def streaming(name, make, paper, start, **traits):
    return Case(
        name, make, paper, start, (*MOMENTS, "window", "window_std"), **{"decay": 0.9} | traits
    )


def point(name, make, paper):
    start = lambda algo, t: algo.init(t.params)  # noqa: E731
    return Case(name, make, paper, start, ("estimate",), takes_loss=True)


def _ekf(**options):
    return lambda t: jfilt.ekf_ipm(t.predict, noise_var=t.noise_var, **options)


def _pipg(t, **options):
    return jfilt.pipg(t.predict, t.regularizer, noise_var=t.noise_var, **options)


def _of(method, *args, **options):
    return lambda t: method(t.linear_model, *args, num_particles=PARTICLES, **options)


def _published_nudging(t):
    nudge = jfilt.gradient_nudge(0.8 * t.cov)
    return _of(jfilt.nudged_filter, nudge, ess_threshold=1, resampling="multinomial")(t)


def _published(method, **options):
    options |= {"num_particles": PARTICLES, "ess_threshold": 1, "resampling": "residual"}
    return lambda t: method(t.loss, max_stages=1, **options)


def _walking_pfso(t):
    def walk(key, particles):
        flat = jax.vmap(lambda one: jax.flatten_util.ravel_pytree(one)[0])(particles)
        return jax.vmap(t.shaped)(flat + 0.2 * t.unit * jax.random.normal(key, flat.shape))

    return _published(jfilt.pfso, move=walk)(t)


def _psmco(t):
    sizes = {"num_samplers": 3, "num_particles": 16, "resampling": "multinomial"}
    return jfilt.psmco(t.loss, jitter_var=t.cov, bandwidth=t.unit, **sizes)


def _pmmh(t):
    return jfilt.pmmh(t.make_filter, t.log_prior, proposal_cov=0.1 * t.cov * t.option)


def _nested(t):
    options = {"ess_threshold": 1, "resampling": "multinomial"}
    return jfilt.nested_filter(t.make_filter, num_particles=32, jitter_var=0.1 * t.cov, **options)


def _smc2(t):
    sizes = {"num_particles": 128, "max_steps": STEPS + 4, "max_moves": 2, "max_stages": 6}
    return jfilt.smc2(t.make_filter, t.log_prior, **sizes)


def _local(t):
    near = jfilt.localization(np.arange(t.size), [0.5, 1.5], radius=1e4)
    return jfilt.ensemble_filter(t.linear_model, num_members=PARTICLES // 2, localization=near)


def _rao_blackwellized(t):
    parts = t.first_bias, t.next_bias, t.biased_model
    return jfilt.rao_blackwellized_filter(*parts, num_particles=PARTICLES)


def _from_prior(algo, t):
    return algo.init(t.key, t.sample_prior)


def _first_rows(algo, t):
    return algo.init(jnp.eye(3, dtype=t.dtype) / t.unit, t.params / t.unit)


CASES = [
    gaussian("kf_ipm", lambda t: jfilt.kf_ipm(noise_var=t.noise_var), papers.kf),
    gaussian("ekf_ipm", _ekf(), papers.ekf),
    gaussian("low-rank", _ekf(rank=1), papers.low_rank),
    gaussian("student_t", _ekf(likelihood=jfilt.student_t(1e12)), papers.ekf),
    gaussian("ukf_ipm", lambda t: jfilt.ukf_ipm(t.predict, noise_var=t.noise_var), papers.ukf),
    gaussian("pipg", lambda t: _pipg(t, regularize_every=1), papers.implicit_pipg),
    gaussian("pipg-explicit", lambda t: _pipg(t, scheme="explicit"), papers.explicit_pipg),
    Case(
        "online_fit",
        lambda t: jfilt.online_fit(t.predict, noise_var=t.noise_var, block_size=5),
        papers.batch,
        lambda algo, t: algo.init(t.params, jax.tree.map(lambda leaf: leaf[0], t.data), t.cov),
        MOMENTS,
    ),
    point("ipm", lambda t: jfilt.ipm(t.loss, step_size=t.cov), papers.ipm),
    point("from_optax", lambda t: jfilt.from_optax(optax.sgd(0.1 * t.cov), t.loss), papers.sgd),
    gaussian_filter("kalman", lambda t: jfilt.kalman_filter(t.linear_model), papers.kalman),
    gaussian_filter(
        "parallel", lambda t: jfilt.kalman_filter(t.linear_model, parallel=True), papers.kalman
    ),
    gaussian_filter("extended", lambda t: jfilt.kalman_filter(t.curved_model), papers.extended),
    gaussian_filter(
        "unscented", lambda t: jfilt.unscented_filter(t.curved_model), papers.unscented
    ),
    particle_filter(
        "ensemble",
        lambda t: jfilt.ensemble_filter(t.linear_model, num_members=PARTICLES),
        papers.kalman,
    ),
    particle_filter("local", _local, papers.kalman),
    dataclasses.replace(
        particle_filter("rao-blackwellized", _rao_blackwellized, papers.biased_kalman),
        part=lambda pair: pair[1],
    ),
    particle_filter("bootstrap", _of(jfilt.bootstrap_filter), papers.kalman),
    particle_filter("guided", _of(jfilt.guided_filter, "optimal"), papers.kalman),
    particle_filter("auxiliary", _of(jfilt.auxiliary_filter), papers.kalman),
    particle_filter("nudged", _published_nudging, papers.nudged),
    particle_optimizer("pfso", _walking_pfso, papers.pfso),
    particle_optimizer("ks_pfso", _published(jfilt.ks_pfso, shrinkage=0.9), papers.ks_pfso),
    particle_optimizer(
        "rp_pfso", _published(jfilt.rp_pfso, shrinkage=0.9, perturbation=0.5), papers.rp_pfso
    ),
    particle_optimizer(
        "ks_pfso-defaults",
        lambda t: jfilt.ks_pfso(t.linear_loss, num_particles=PARTICLES),
        papers.kf,
    ),
    particle_optimizer(
        "psmco",
        _psmco,
        papers.psmco,
        (*MOMENTS, "modes"),
        _from_prior,
    ),
    Case(
        "pmmh",
        _pmmh,
        papers.pmmh,
        lambda algo, t: algo.init(t.key, t.params, jax.tree.map(lambda leaf: leaf[0], t.data)),
        ("estimate", "log_evidence"),
        toy=SeriesToy,
        random=True,
        chain=True,
    ),
    Case("nested", _nested, papers.nested, _from_prior, CLOUD, random=True),
    Case(
        "smc2",
        _smc2,
        papers.posterior_mean,
        lambda algo, t: algo.init(t.key, t.sample_prior, jax.tree.map(lambda a: a[0], t.data)),
        CLOUD,
        random=True,
    ),
    streaming(
        "least_squares",
        lambda t: jfilt.streaming_least_squares(lag=2, ridge=0.5 * t.option / t.cov),
        papers.least_squares,
        _first_rows,
        toy=RowsToy,
        decay=0,
        pytrees=False,
    ),
    streaming(
        "newton_online",
        lambda t: jfilt.newton_online(t.pair_loss, lag=1, boundary="fix"),
        papers.newton_online,
        lambda algo, t: algo.init(t.params, t.first_loss),
        takes_loss=True,
        pytrees=False,
    ),
    streaming(
        "fixed_lag_smoother",
        lambda t: jfilt.fixed_lag_smoother(t.linear_model, lag=2),
        papers.kalman,
        lambda algo, _: algo.init(),
    ),
]
