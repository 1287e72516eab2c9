"""The ensemble Kalman filter."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.covariance import draw
from jfilt.core.arguments.inputs import PyTree, single, split_datum
from jfilt.core.arguments.options import Scalar, as_positive
from jfilt.core.models.gaussian import FlatModel, GaussianModel
from jfilt.core.running.algorithm import Algorithm, assemble, method
from jfilt.core.running.parts import Request, TwoPasses
from jfilt.core.states.cloud import ParticleState, as_particle_count, take
from jfilt.core.states.state import flatten, state_class
from jfilt.core.states.status import Status, status_if
from jfilt.core.updates.conditioning import Innovation, decorrelate
from jfilt.filters.localization import Localization
from jfilt.filters.particle.outlook import outlook, reported, stays
from jfilt.filters.particle.step import ParticleModel, initializer
from jfilt.kernels.control import all_finite, select
from jfilt.kernels.gaussian import log_normal
from jfilt.kernels.keys import fused_split, map_with_keys
from jfilt.kernels.linalg import matmul, nonzero, solve_rows, triangular_root


@state_class
class EnsembleState(ParticleState):
    """Evenly weighted members in `particles`, whose variance is the sample variance."""

    def moments(self) -> tuple[Array, Array]:
        (mean, root), count = super().moments(), len(self.log_weights)
        return mean, root * math.sqrt(count / (count - 1))


@method
def ensemble_filter(
    model: GaussianModel,
    *,
    num_members: int,
    inflation: Scalar = 1.0,
    localization: Localization | None = None,
) -> Algorithm:
    """A Kalman filter whose covariance is that of N members, for states too large for a matrix.

        x ~ p(x | x_prev),    x ← x + K (y + v - observation(x)),    v ~ N(0, R)

    K is the Kalman gain of the members' sample moments, and the v are centred. With m readings
    the largest matrix is max(d, m) by N, if the model's covariances are diagonal. N must exceed
    the number of unstable directions. `log_evidence` is that of the Gaussian fitted to the members.

    With `localization` a few tens of members do for a state of any size. Each entry is then
    updated by the sensors near it alone, with no v, as in Hunt, Kostelich and Szunyogh, "Efficient
    data assimilation for spatiotemporal chaos: a local ensemble transform Kalman filter".
    `log_evidence` then adds up each neighbourhood's share, and there is no smoother.

    Args:
        model: A `GaussianModel`. If m > N, its observation noise must not be singular.
        num_members: N, at least 2.
        inflation: The factor by which each update stretches the members from their mean. A
            few percent above 1 makes up for the spread that sampling error loses.
        localization: From `jfilt.localization`. The sensors' noise must be independent.

    Returns:
        An algorithm with `init(key)`.

    >>> import jax, jfilt
    >>> algo = jfilt.ensemble_filter(jfilt.GaussianModel(0, 1, 1, 1, 1, 1), num_members=10_000)
    >>> state = algo.step(algo.init(jax.random.key(0)), 3.0)
    >>> print(f"{state.estimate:.1f} ± {state.std:.1f}")
    2.0 ± 0.8
    """
    flat = FlatModel(model)
    cloud = ParticleModel(model, as_particle_count(num_members, "num_members", minimum=2))
    inflation = as_positive(inflation, "inflation")
    if localization is not None:
        if not isinstance(localization, Localization):
            raise TypeError(f"localization must come from jfilt.localization, got {localization!r}")
        localization.check(flat)

    def advance(state: EnsembleState, datum: PyTree) -> tuple[EnsembleState, Array]:
        """The next state, and its members before they met the datum."""
        u, y = split_datum(single(datum), flat.dtype)
        key, move_key, noise_key = fused_split(state.key, 3)
        moved = cloud.transition(move_key, state.particles, u)
        still = stays(cloud.model, state)
        forecast = jax.vmap(flatten)(
            moved if still is None else select(still, state.particles, moved)
        )
        members, log_likelihood = _update(flat, localization, noise_key, forecast, y, u)
        stretch = jnp.where(jnp.all(jnp.isnan(y)), 0, jnp.asarray(inflation, flat.dtype) - 1)
        members += stretch * _centred(members)
        sound = all_finite((members, log_likelihood))
        moved = state.replace(
            particles=flat.unflatten(members), evidence=state.evidence.add(log_likelihood)
        )
        after = select(sound, moved, state).replace(key=key)
        forecast = jnp.where(sound, forecast, jax.vmap(flatten)(state.particles))
        return after.tally(status_if(~sound, Status.NONFINITE)[None]), forecast

    def forward(before: EnsembleState, datum: PyTree) -> tuple[EnsembleState, Any]:
        after, forecast = advance(before, datum)
        return after, (jax.vmap(flatten)(before.particles), forecast)

    def turn(request: Request, last: EnsembleState, key: Array | None = None) -> Any:
        chosen = None
        if key is not None:  # each member once, before any comes again
            chosen = jnp.resize(jax.random.permutation(key, cloud.count), (request.num_paths,))
        return (last, chosen), report(request, last, last, chosen)

    def backward(request: Request, carry: Any, row: tuple[Any, PyTree]) -> Any:
        (later, chosen), (members, forecast) = carry, row[0]
        members = _revised(members, forecast, jax.vmap(flatten)(later.particles))
        frame = later.replace(particles=flat.unflatten(members))
        return (frame, chosen), report(request, frame, later, chosen)

    def report(request: Request, frame: EnsembleState, later: EnsembleState, chosen: Any) -> Any:
        found = reported(request, frame, later.particles)
        return found if chosen is None else take(found, chosen)

    def passes(request: Request) -> TwoPasses:
        return TwoPasses(forward, partial(turn, request), partial(backward, request))

    return assemble(
        EnsembleState,
        initializer(cloud, EnsembleState),
        lambda state, datum: advance(state, datum)[0],
        passes=None if localization else passes,
        variant=" with localization" if localization else "",
        outlook=partial(outlook, cloud.model, cloud.transition),
    )


def _centred(members: Array) -> Array:
    offsets = members - members[:1]
    return offsets - jnp.mean(offsets, axis=0, keepdims=True)


def _update(
    model: FlatModel, local: Localization | None, key: Array, members: Array, y: Array, u: PyTree
) -> tuple[Array, Array]:
    """The members (N, d) after the datum, and its log-likelihood."""
    count, observed, cov = len(members), ~jnp.isnan(y).ravel(), model.noise(u).over(y)
    predicted = jax.vmap(lambda x: model.expect(x, u, y.shape))(members)
    # Angles are compared with each other before they are compared with y.
    predicted = jax.vmap(model.nearest, (0, None))(predicted, predicted[0])
    spread = _centred(predicted.reshape(count, -1))
    residual = model.difference(y, jnp.mean(predicted, axis=0)).ravel()
    if local is not None:
        deviations, noise_var = _centred(members), local.noise_of(model, y, u)
        moved, log_likelihood = local.update(deviations, spread, residual, observed, noise_var)
        return members + (moved - deviations), log_likelihood
    noise = _centred(map_with_keys(lambda key: draw(key, cov), key, count))
    residuals = jnp.where(observed[None, :], residual[None, :] + noise - spread, 0)
    slopes, root = (part.T / math.sqrt(count - 1) for part in (spread, _centred(members)))
    if y.size <= count:
        innovation = Innovation.of(slopes, root, observed, cov)
        log_likelihood = innovation.log_densities(residual[None])[0]
        return members + matmul(residuals, innovation.gain.T), log_likelihood
    moves, log_likelihood = _among_members(slopes, residuals, residual, observed, cov)
    return members + matmul(moves, root.T), log_likelihood


def _among_members(
    slopes: Array, residuals: Array, residual: Array, observed: Array, cov: Array
) -> tuple[Array, Array]:
    """The update as a mix of the members, by a system of their size rather than the datum's."""
    count = len(residuals)
    readings = decorrelate(jnp.hstack([slopes, residuals.T]), residual, observed, cov).masked()
    scaled = jnp.column_stack([readings.jacobian, readings.residual]) / readings.noise_std[:, None]
    slopes, targets = scaled[:, :count], scaled[:, count:]
    factor = triangular_root(jnp.hstack([slopes.T, jnp.eye(count, dtype=slopes.dtype)]))
    inverse = solve_rows(factor, jnp.eye(count, dtype=slopes.dtype))
    moves = matmul(matmul(matmul(targets.T, slopes), inverse), inverse.T)
    left = (targets[:, -1] - matmul(slopes, moves[-1])) * readings.noise_std
    fit = jnp.sum(jnp.where(observed, log_normal(left, readings.noise_var), 0))
    return moves[:-1], fit - jnp.sum(moves[-1] ** 2 / 2 + jnp.log(jnp.diag(factor)))


def _revised(members: Array, forecast: Array, later: Array) -> Array:
    """Smooth one frame, by regressing its members on their own forecasts."""
    spread = _centred(forecast)
    scale = nonzero(jnp.max(jnp.abs(spread), axis=0, keepdims=True))
    inverse, change = jnp.linalg.pinv(spread / scale), (later - forecast) / scale
    if members.shape[1] <= len(members):
        return members + matmul(change, matmul(inverse, _centred(members)))
    return members + matmul(matmul(change, inverse), _centred(members))
