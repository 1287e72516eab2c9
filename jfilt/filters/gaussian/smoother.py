"""The Rauch-Tung-Striebel smoother: each frame is conditioned on the one after it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilt.core.arguments.inputs import PyTree, split_datum
from jfilt.core.models.gaussian import FlatModel
from jfilt.core.running.parts import TwoPasses
from jfilt.core.running.prediction import Estimate
from jfilt.core.states.belief import GaussianState
from jfilt.filters.gaussian.linearised import Forecast
from jfilt.kernels import joint, roots
from jfilt.kernels.control import select
from jfilt.kernels.gaussian import Gaussian
from jfilt.kernels.linalg import diagonal, safe_sqrt, small_apply, small_matmul


class Link(NamedTuple):
    """A frame given the next one, x': N(its filtered mean + gain (x' - forecast), root rootᵀ)."""

    forecast: Array
    gain: Array
    root: Array

    @classmethod
    def of(cls, forecast: Forecast) -> "Link":
        everything = np.ones(len(forecast.mean), bool)
        found = joint.conditional(forecast.root, joint.Linear(), forecast.move, everything)
        whitening = jnp.where((found.stds == 0)[:, None], 0, found.whitening)
        gain, root = small_matmul(found.gain, whitening), found.root
        if forecast.lift is not None:
            gain, root = small_matmul(forecast.lift, gain), roots.transformed(root, forecast.lift)
        return cls(forecast.mean, gain, root)


def backward_passes(
    model: FlatModel, predict: Callable[..., Forecast], advance: Callable[..., Any]
) -> Callable[[Any], TwoPasses]:
    def forward(state: GaussianState, datum: PyTree) -> tuple[GaussianState, Any]:
        after, taken = advance(state, datum)
        return after, (state.belief, taken)

    def summary(mean: Array, cov: Array) -> Estimate:
        std = safe_sqrt(jnp.maximum(diagonal(cov), 0))
        return Estimate(model.unflatten(mean), model.unflatten(std))

    def turn(last: GaussianState) -> tuple[Any, Estimate]:
        return (last.belief.mean, last.cov), Estimate(last.estimate, last.std)

    def backward(later: tuple[Array, Array], row: tuple[tuple[Gaussian, Array], PyTree]) -> Any:
        (belief, taken), u = row[0], split_datum(row[1], model.dtype)[0]
        link = Link.of(predict(model, belief, u))
        mean = belief.mean + small_apply(link.gain, later[0] - link.forecast)
        cov = roots.cov_of(link.root) + small_matmul(small_matmul(link.gain, later[1]), link.gain.T)
        earlier = select(taken, (mean, cov), later)
        return earlier, summary(*earlier)

    return lambda _: TwoPasses(forward, turn, backward)
