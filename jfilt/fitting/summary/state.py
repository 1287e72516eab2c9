"""What `online_fit` keeps: the latest rows whole, and a summary of all before them.

With θ₀ the summary's point, u(θ) the anchors' residuals and ρ(θ) what their tangents at θ₀ miss,
the squares of all past residuals add up to |root · [ρ(θ), θ - θ₀, 1]|².
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.states.health import advice, describe
from jfilt.core.states.partial_belief import PartialBelief
from jfilt.core.states.state import state_class
from jfilt.core.states.status import Status

PASSING = int(Status.INEXACT | Status.NOT_CONVERGED)  # bits about the latest estimate alone


class WithSigma(NamedTuple):
    """The inputs of a row whose y has been divided by its standard deviation."""

    x: PyTree
    sigma: Array


class Rows(NamedTuple):
    """`centre` and `scale_var` are the prediction and the noise about which a likelihood other
    than the Gaussian was turned into squares.
    """

    x: PyTree
    y: Array
    centre: Array
    scale_var: Array

    def entries(self, places: Array) -> "Entries":
        """Those at the given places of the flattened y."""
        row, entry = jnp.divmod(places.astype(jnp.int32), self.y.shape[1])
        return Entries(jax.tree.map(lambda leaf: leaf[row], self), entry)


class Entries(NamedTuple):
    """One entry of each of some rows."""

    rows: Rows
    entry: Array

    @property
    def places(self) -> Array:
        """Where they are in the flattened y."""
        count, width = self.rows.y.shape
        return jnp.arange(0, count * width, width, dtype=jnp.int32) + (
            self.entry if width > 1 else 0
        )


class Probes(NamedTuple):
    """A weighted sample of past entries, against which the summary is checked.

    Attributes:
        terms: Each one's residual as the summary has it, in the form of a row of its root.
        fading: What forgetting has left of each one's weight.
        importance: Each one's own, and `total` that of all the entries that it was drawn from.
    """

    entries: Entries
    terms: Array
    fading: Array
    importance: Array
    total: Array


class Tallies(NamedTuple):
    """Sums over entries, each faded by forgetting.

    Attributes:
        size: Of the squares of the numbers whose differences are the residuals.
        excess: The negative log-likelihood, less half the squared residuals.
    """

    entries: Array
    size: Array
    excess: Array


class Summary(NamedTuple):
    """`residuals` and `slopes` are the anchors' tangents at `point`."""

    point: Array
    anchors: Entries
    residuals: Array
    slopes: Array
    root: Array
    probes: Probes
    tallies: Tallies
    scale_var: Array
    blocks: Array


class Prior(NamedTuple):
    """`root` is one of the precision. `fading` is what forgetting has left of that.

    `log_det` is `None` if no prior was given, which then costs no work.
    """

    mean: Array
    root: Array
    std: Array
    log_det: Array | None
    fading: Array

    @property
    def free(self) -> Array:
        return self.std > 0


class Block(NamedTuple):
    """The latest `filled` rows. Beyond them, and in a broken row, y has gaps."""

    x: PyTree
    y: Array
    filled: Array


@state_class
class OnlineFitState(PartialBelief):
    """The fit of every row so far: read `estimate`, `std`, `cov` and `status`.

    Attributes:
        noise_var: As given or estimated; 1 for a likelihood that has none.
        rss: The sum of squared residuals, in units of a given `noise_var`. Under another
            likelihood, the sum of the squared scores over their variances.
        dof: The observed entries, less the effective number of parameters.
        aic: Akaike's criterion, as in `fit`.
        log_evidence: Laplace's approximation, with a flat prior where none is given.
        inexactness: How far, in standard errors, the summary may have moved the estimate.
    """

    open_axes: Array
    noise_var: PyTree
    rss: Array
    dof: Array
    aic: Array
    log_evidence: Array
    inexactness: Array
    prior: Prior
    summary: Summary
    block: Block

    figures = ("noise_var",)

    @property
    def open_directions(self) -> Array:
        return self.open_axes


def least_variance(dtype: np.dtype) -> float:
    """Below this, squares of residuals are lost."""
    return float(jnp.finfo(dtype).tiny) ** 0.9


def with_gaps_as(state: OnlineFitState, mark: float) -> OnlineFitState:
    """Gaps are NaN within a step, and infinite between steps, where `debug_nans` would object."""

    def marked(part: Any) -> Any:
        if not isinstance(part, Rows | Block):
            return part
        return part._replace(y=jnp.where(jnp.isfinite(part.y), part.y, mark))

    summary, block = jax.tree.map(
        marked, (state.summary, state.block), is_leaf=lambda part: isinstance(part, Rows | Block)
    )
    return state.replace(summary=summary, block=block)


@describe.register
def _describe(state: OnlineFitState) -> str:
    status = np.asarray(state.status)
    lasting, bits = status & ~PASSING, Status(int(np.bitwise_or.reduce(status, axis=None)))
    parts = [describe.dispatch(object)(state.replace(status=lasting))] if lasting.any() else []
    if status.ndim and (members := np.argwhere(status & PASSING)).size:
        parts.append(f"{len(members)} of {status.size} are in doubt, first {members[0].tolist()}.")
    learnt = jax.tree.leaves(state.noise_var)[0]
    if Status.INEXACT in bits and np.any(learnt < 2 * least_variance(learnt.dtype)):
        parts.append("INEXACT: y is too small to square. Change its units, or use float64.")
    elif Status.INEXACT in bits:
        parts.append(advice(Status.INEXACT))
    if Status.NOT_CONVERGED in bits:
        parts.append(
            "NOT_CONVERGED: the search stopped short of the minimum, and tries again with the next "
            "datum. Start nearer the answer, give bounds or a prior, or use float64."
        )
    return " ".join(parts)
