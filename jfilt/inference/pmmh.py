"""Particle marginal Metropolis-Hastings."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.covariance import Covariance
from jfilt.core.arguments.inputs import PyTree, as_data, as_params, is_traced
from jfilt.core.arguments.options import as_key, as_size, check_callable, scalar_valued
from jfilt.core.running.algorithm import Algorithm, assemble, method
from jfilt.core.running.runners import run
from jfilt.core.states.state import PointState, flatten, state_class, unflattener
from jfilt.core.states.status import Status, status_if
from jfilt.inference import inner
from jfilt.inference.random_walk import RandomWalk, first_steps
from jfilt.kernels.control import select, when
from jfilt.kernels.keys import fused_split, standard_key
from jfilt.kernels.linalg import gram, nonzero

_PATIENCE = 200


@state_class
class ChainState(PointState):
    """A Markov chain, whose `estimate` is its current draw.

    Attributes:
        log_evidence: The filter's value at that draw, as it was when the draw was accepted.
        log_prior: The prior's value there.
        rejections: Proposals rejected since then.
    """

    log_evidence: Array
    log_prior: Array
    rejections: Array
    accepted: Array
    proposed: Array
    walk: RandomWalk
    key: Array

    figures = ("log_evidence", "acceptance_rate")

    @property
    def acceptance_rate(self) -> Array:
        """The share of proposals accepted, counted anew once adaptation has ended."""
        dtype = self.log_prior.dtype
        return self.accepted.astype(dtype) / nonzero(self.proposed).astype(dtype)

    @property
    def proposal_cov(self) -> Array:
        """The covariance of the next proposal, over the flattened parameters."""
        return gram(self.walk.root)


class _Score(NamedTuple):
    log_prior: Array
    log_evidence: Array
    status: Array


@method
def pmmh(
    make_filter: inner.MakeFilter,
    log_prior: Callable[[Any], Any],
    *,
    proposal_cov: PyTree = None,
    adapt_steps: int = 0,
) -> Algorithm:
    """Sample a model's parameters from their posterior, with a filter for the likelihood.

        θ' ~ N(θ, proposal_cov),    accepted with probability  p(θ') Z(θ') / p(θ) Z(θ)

    Z is the evidence of one run of `make_filter(θ)` over the data. A rejection keeps the stored
    Z(θ), so a particle filter's noise slows the chain but does not bias it (Andrieu, Doucet and
    Holenstein, "Particle Markov chain Monte Carlo methods"). With a Kalman filter of a linear
    model this is exact Metropolis-Hastings. With a filter whose evidence is biased, such as the
    nudged one, the chain samples another posterior.

    Args:
        make_filter: `make_filter(params)` returns any filter. `params` is traced.
        log_prior: `log_prior(params)`, a scalar. Where it is -inf the filter is not run.
        proposal_cov: A covariance. By default each standard deviation is a tenth of that
            parameter's starting value, or 0.1 where that is 0. Where the posterior is far wider
            than that along a parameter, `init` finds its width by some more runs of the filter.
        adapt_steps: For so many steps the proposal learns the chain's covariance, and then it
            is frozen. Discard those draws.

    Returns:
        An algorithm with `init(key, params, data)`. Each step takes the same whole `data`: use
        `jfilt.iterate`. The state has `acceptance_rate`, and sets `Status.STUCK` when one draw
        has lasted for 200 steps and for half the chain.

    >>> import jax, jfilt
    >>> def make_filter(level):
    ...     return jfilt.kalman_filter(jfilt.GaussianModel(level, 0, 1, 0, 1, 1))
    >>> algo = jfilt.pmmh(make_filter, jax.scipy.stats.norm.logpdf, adapt_steps=500)
    >>> ys = [3.0, 4.0, 5.0]
    >>> start = algo.init(jax.random.key(0), 0.0, ys)
    >>> _, draws = jfilt.iterate(algo, start, ys, 20_000, record=lambda s: s.estimate)
    >>> print(f"{draws[500:].mean():.1f} ± {draws[500:].std():.1f}")
    3.0 ± 0.5
    """
    check_callable(make_filter, "make_filter")
    log_prior = scalar_valued(log_prior, "log_prior")
    adapt_steps = as_size(adapt_steps, "adapt_steps", minimum=0)
    given = None if proposal_cov is None else Covariance(proposal_cov, "proposal_cov")

    @jax.jit
    def score(key: Array, params: PyTree, data: PyTree) -> _Score:
        prior = log_prior(params).astype(flatten(params).dtype)

        def filtered(unknown: _Score) -> _Score:
            algo = inner.build(make_filter, params)
            value, status = inner.evidence(run(algo, inner.start(algo, key), data)[0])
            return unknown._replace(log_evidence=value.astype(prior.dtype), status=status)

        possible, nothing = jnp.isfinite(prior), jnp.full_like(prior, -jnp.inf)
        status = status_if(~(prior < jnp.inf), Status.NONFINITE)
        return when(possible, filtered, _Score(select(possible, prior, nothing), nothing, status))

    @jax.jit
    def default_root(key: Array, params: PyTree, data: PyTree, first: _Score) -> Array:
        def log_posterior(flat: Array) -> Array:
            found = score(key, unflattener(params)(flat), data)
            return found.log_prior + found.log_evidence

        value = first.log_prior + first.log_evidence
        return jnp.diag(first_steps(log_posterior, flatten(params), value))

    def init(key: Array, params: PyTree, data: PyTree) -> ChainState:
        params = as_params(params)
        key, filter_key = fused_split(standard_key(as_key(key, "key")), 2)
        data = as_data(data, "data")
        first, flat = score(filter_key, params, data), flatten(params)
        _check_start(first, params)
        root = (
            default_root(filter_key, params, data, first) if given is None else given.root(params)
        )
        return ChainState.start(
            estimate=params,
            log_evidence=first.log_evidence,
            log_prior=first.log_prior,
            walk=RandomWalk(root, flat),
            key=key,
            **dict.fromkeys(("rejections", "accepted", "proposed"), jnp.int32(0)),
        ).replace(status=first.status | status_if(first.log_evidence == -jnp.inf, Status.STUCK))

    def step(state: ChainState, data: PyTree) -> ChainState:
        key, walk_key, filter_key, coin_key = fused_split(state.key, 4)
        params = unflattener(state.estimate)(state.walk.propose(walk_key, flatten(state.estimate)))
        new = score(filter_key, params, data)
        gain = (new.log_prior - state.log_prior) + (new.log_evidence - state.log_evidence)
        accept = jnp.log(jax.random.uniform(coin_key, (), gain.dtype)) < gain
        moved = state.replace(
            estimate=params, log_prior=new.log_prior, log_evidence=new.log_evidence
        )
        state = _counted(select(accept, moved, state), accept, state.count == adapt_steps)
        if adapt_steps:
            walk = state.walk.adapted(flatten(state.estimate), state.count, adapt_steps)
            state = state.replace(walk=select(state.count < adapt_steps, walk, state.walk))
        stuck = state.rejections >= jnp.maximum(_PATIENCE, state.count // 2)
        return state.replace(key=key).tally((new.status | status_if(stuck, Status.STUCK))[None])

    return assemble(ChainState, init, step)


def _counted(state: ChainState, accept: Array, anew: Array) -> ChainState:
    return state.replace(
        accepted=jnp.where(anew, 0, state.accepted) + accept.astype(jnp.int32),
        proposed=jnp.where(anew, 0, state.proposed) + 1,
        rejections=jnp.where(accept, 0, state.rejections + 1),
    )


def _check_start(first: _Score, params: PyTree) -> None:
    if is_traced(first) or first.log_evidence > -jnp.inf:
        return
    values = jax.tree.map(lambda leaf: leaf.tolist(), params)
    if first.log_prior == -jnp.inf:
        raise ValueError(
            f"params must lie in the prior's support, but log_prior is not finite at {values}"
        )
    raise ValueError(
        f"params must give the data a finite evidence, but the filter failed at {values}. Run "
        "make_filter(params) on the data to see why."
    )
