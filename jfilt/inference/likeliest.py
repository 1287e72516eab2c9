"""What `maximum_likelihood` returns."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.states.health import describe, describe_failed_fits
from jfilt.core.states.partial_belief import PartialBelief
from jfilt.core.states.printing import marked_names
from jfilt.core.states.state import state_class, unflattener
from jfilt.core.states.status import Status, status_if
from jfilt.kernels.difference_newton import Search
from jfilt.kernels.folded import Folded

_ON_BOUND = 0.03  # standard errors of the folded coordinate


@state_class
class Likeliest(PartialBelief):
    """The parameters of the highest evidence, with `estimate`, `std`, `cov` and `status`.

    Attributes:
        log_evidence: At the estimate.
        on_bound: Shaped like it: whether each entry ended on a bound. Its `std` is then the way
            from the bound over which the log-evidence falls by a half, and the others' are those
            with it held there.
    """

    log_evidence: Array
    on_bound: PyTree
    open_axes: Array

    figures = ("log_evidence", "aic")

    @property
    def aic(self) -> Array:
        """Twice the number of parameters, less twice the log-evidence."""
        return 2 * self.root.shape[-1] - 2 * self.log_evidence

    @property
    def open_directions(self) -> Array:
        return self.open_axes

    def _table(self) -> str:
        names = marked_names(self.mean, self.on_bound)
        return super()._table() + (names and f"\nOn a bound, so the std is one-sided: {names}")

    @classmethod
    def of(cls, search: Search, box: Folded, like: PyTree, count: int) -> "Likeliest":
        root, open_axes, sound = *search.quadratic[2:], jnp.isfinite(search.value)
        std, fold = jnp.linalg.norm(root, axis=1), box.nearest_fold(search.point)
        on_bound = search.converged & (jnp.abs(search.point - fold) < _ON_BOUND * std)
        point = jnp.where(on_bound, fold, search.point)
        mean, slopes = box.params(point), box.slopes(point)
        reach = jnp.abs(
            box.params(point + jnp.where(box.has_both, jnp.minimum(std, 1), std)) - mean
        )
        root = jnp.where(on_bound, reach / std, slopes)[:, None] * root
        status = status_if(~search.converged, Status.NOT_CONVERGED)
        status |= status_if(search.converged & jnp.any(open_axes != 0), Status.UNDETERMINED)
        return cls(
            count=jnp.int32(count),
            status=jnp.where(sound, status, np.int32(Status.NONFINITE)),
            failed_at=jnp.int32(-1),
            mean=unflattener(like)(mean),
            root=root,
            log_evidence=-search.value,
            on_bound=unflattener(like)(on_bound),
            open_axes=jnp.where(sound, open_axes, jnp.eye(len(mean), dtype=mean.dtype)),
        )


@describe.register
def _describe(found: Likeliest) -> str:
    if found.count.ndim:
        return describe_failed_fits(found)
    if found.status & Status.NONFINITE:
        return (
            "NONFINITE: the filter failed at the starting params. Run make_filter(params) on the "
            "data to see why."
        )
    if found.status & Status.NOT_CONVERGED:
        return (
            "NOT_CONVERGED: the search stopped short of a maximum. Give bounds within which the "
            "model is valid, start nearer the answer, or use float64."
        )
    names = marked_names(found.mean, np.any(found.open_axes != 0, axis=1))
    return (
        f"UNDETERMINED: the data do not determine {names} at this precision. Drop a "
        "parameter that is redundant, or use float64."
    )
