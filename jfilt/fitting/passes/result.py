"""What `fit` returns."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.states.health import describe
from jfilt.core.states.partial_belief import PartialBelief
from jfilt.core.states.printing import entry_names, table
from jfilt.core.states.state import flatten, state_class, unflattener
from jfilt.core.states.status import Status, status_if
from jfilt.fitting.passes.expansion import Expansion
from jfilt.fitting.passes.objective import Objective
from jfilt.fitting.passes.trust_region import Search, has_arrived, is_sound
from jfilt.kernels.linalg import epsilon, matmul, nonzero

_MOST_ROWS, _MOST_NAMES = 50, 8
_RUNAWAY = 0.1  # a step in a logit or a log-rate that, at convergence, shows an endless descent


@state_class
class Fit(PartialBelief):
    """The result of `fit`, with `estimate`, `std`, `cov` and `status`. It prints as a table.

    Attributes:
        noise_var: As given or estimated; 1 for a likelihood that has none.
        passes: The number of times that the data were read.
        undetermined: For each entry of the parameters, whether the data leave it open. Its
            `std` is then infinite.
        remaining: For each entry, its next Gauss-Newton step in standard errors.
    """

    noise_var: PyTree
    passes: Array
    undetermined: Array
    remaining: Array
    open_axes: Array | None = None  # which the first release did not store

    figures = ("passes", "noise_var")

    @property
    def open_directions(self) -> Array:
        each = jnp.diag(self.undetermined.astype(self.root.dtype))
        if self.open_axes is None:
            return each
        spanned = jnp.any(self.open_axes != 0, axis=1)
        return jnp.where(jnp.all(spanned == self.undetermined), self.open_axes, each)

    def _table(self) -> str:
        rows = table({"estimate": self.estimate, "std": self.std}, _MOST_ROWS)
        return f"{rows}\n{describe(self)}" if self.status else rows


@jax.jit
def conclude(objective: Objective, search: Search, noise_var: PyTree, passes: Array) -> Fit:
    best, solution, sound = search.best, search.solution, is_sound(search.best)
    step, undetermined = objective.from_z(solution.step), _undetermined(objective, search)
    # A step this short needs no pass to vouch for it.
    last_step = jnp.where(sound & has_arrived(objective, search) & ~undetermined.any(), step, 0)
    unit, redundant, is_open = objective.unit(best), undetermined, sound
    if objective.estimates == "variance":
        freedom = objective.freedom(best) + jnp.round(jnp.sum(solution.open_share))
        unit = _squares_after(best.data, last_step) / jnp.maximum(freedom, 1)
        noise_var = jnp.where(freedom > 0, unit, jnp.inf)
        undetermined, is_open = undetermined | (freedom <= 0), sound & (freedom > 0)
    elif objective.estimates == "scale":
        noise_var = best.scale_var
    root = jnp.where(sound, objective.from_z(solution.root) * jnp.sqrt(unit), 0)
    status = status_if(~search.converged, Status.NOT_CONVERGED)
    status |= status_if(jnp.any(undetermined), Status.UNDETERMINED)
    return Fit(
        count=best.data.length,
        status=jnp.where(sound, status, Status.NONFINITE.value),
        failed_at=jnp.int32(-1),
        mean=unflattener(objective.start)(objective.params(best.z) + last_step),
        root=root,
        noise_var=noise_var,
        passes=jnp.int32(passes),
        undetermined=undetermined | ~sound,
        remaining=jnp.abs(step) / nonzero(jnp.linalg.norm(root, axis=1)),
        open_axes=jnp.where(redundant[:, None] & is_open, objective.from_z(solution.open_axes), 0),
    )


def _undetermined(objective: Objective, search: Search) -> Array:
    share, step = map(objective.from_z, (search.solution.open_share, search.solution.step))
    runaway = search.converged & (jnp.abs(step) * search.best.data.reach > _RUNAWAY)
    return (jnp.abs(share) > epsilon(share) ** 0.5) | (runaway & objective.has_link)


def _squares_after(data: Expansion, step: Array) -> Array:
    change = 2 * matmul(data.sums.gradient, step) + jnp.sum(matmul(step, data.root) ** 2)
    return jnp.maximum(2 * data.sums.cost + change, 0)


@describe.register
def _describe(fit: Fit) -> str:
    if fit.count.ndim:
        failed = np.argwhere(fit.status)
        first = jax.tree.map(lambda leaf: leaf[tuple(failed[0])], fit)
        where = f"{len(failed)} of {fit.status.size} fits failed, first {failed[0].tolist()}."
        return f"{where} {_describe(first)}"
    return " ".join(f"{bit.name}: {_advice(fit, bit)}" for bit in Status(int(fit.status)))


def _advice(fit: Fit, bit: Status) -> str:
    if bit == Status.NONFINITE:
        return "the cost or its derivative was not finite at the start. Check x, y and params."
    if bit == Status.NOT_CONVERGED:
        (furthest,) = entry_names(fit.mean, [int(np.argmax(fit.remaining))])
        return (
            f"after {fit.passes} passes, {furthest} was the furthest from settling. Start nearer "
            "the answer, raise max_passes, or use float64."
        )
    entries = np.flatnonzero(fit.undetermined).tolist()
    names = entry_names(fit.mean, entries[:_MOST_NAMES]) + ["..."] * (len(entries) > _MOST_NAMES)
    if np.isinf(flatten(fit.noise_var)).any():
        return (
            "no rows are left over to estimate noise_var from, so there are no error bars for "
            f"{', '.join(names)}. Give noise_var, or more data."
        )
    return (
        f"the data do not determine {', '.join(names)} at this precision. Drop a parameter that "
        "is redundant, give prior_cov, start elsewhere, or use float64."
    )
