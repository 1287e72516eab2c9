"""The Newton online algorithm."""

from collections.abc import Callable
from typing import Any

import jax

from jfilt.core.arguments.inputs import as_params, shapes
from jfilt.core.arguments.options import check_callable, scalar_valued
from jfilt.core.running.algorithm import Algorithm, method
from jfilt.core.running.compiled import compiled
from jfilt.streaming.gaussian.newton_step import FirstLoss, NewtonState, Online


@method
def newton_online(
    loss: Callable[[Any, Any, Any], Any],
    *,
    lag: int,
    bounds: Any = None,
    boundary: str = "marginalize",
    max_iterations: int = 100,
    datum_size: int = 4096,
) -> Algorithm:
    """Minimise first_loss(x₀) + Σ loss(x_prev, x, datum), revising the last `lag` frames.

    Each step minimises over the window by Newton's method, at one block-tridiagonal sweep per
    iteration, with a line search, and with damping where the cost is not convex. It stops once
    rounding hides its progress. With `boundary="fix"` this is the algorithm of Hamam and
    Romberg, "Streaming Solutions for Time-Varying Optimization Problems".

    Error bars and evidence read the losses as negative log-densities, by Laplace's approximation.
    They say little about an entry that rests on a bound.

    Args:
        loss: `loss(x_prev, x, datum)`, twice differentiable. It gets the datum as it is, so it
            must deal with any NaN that marks a gap.
        lag: How many past frames are still revised.
        bounds: `(lower, upper)`, each a scalar, a vector or `None`. A log barrier, whose weight
            falls in stages, keeps all trial points strictly inside.
        boundary: What becomes of a frame that leaves. "marginalize" folds it into a quadratic
            prior on the next, which is exact for quadratic losses. "fix" freezes it.
        max_iterations: A step that needs more is skipped, and sets `Status.NOT_CONVERGED`.
        datum_size: Room for each datum's numbers. The state keeps `lag` data, and has to take
            its size before it has seen one.

    Returns:
        An algorithm with `init(x0, first_loss)`, where the vector `x0` is a starting guess. The
        state refers to `first_loss`; to have it carry that function's parameters, as under `vmap`,
        pass a `jax.tree_util.Partial`.

    >>> import jfilt
    >>> def loss(x_prev, x, y):
    ...     return ((x - x_prev) ** 2 + (x - y) ** 2).sum() / 2
    >>> algo = jfilt.newton_online(loss, lag=1, bounds=(None, 1))
    >>> state = algo.step(algo.init([0.0], lambda x: (x**2).sum() / 2), 3.0)
    >>> print(*(f"{x:.2f}" for x in state.window[:, 0]))
    0.50 1.00
    """
    loss = scalar_valued(loss, "loss")
    online = Online(loss, lambda frame, _: frame, lag, bounds, boundary, max_iterations, datum_size)
    start = compiled(online.start)

    def init(x0: Any, first_loss: Callable[[Any], Any]) -> NewtonState:
        frame = as_params(x0, "x0")
        if not isinstance(frame, jax.Array) or frame.ndim != 1:
            raise ValueError(f"x0 must be a vector, got shape {shapes(frame)}")
        check_callable(first_loss, "first_loss")
        return start(frame, FirstLoss.of(first_loss))

    return online.algorithm(init)
