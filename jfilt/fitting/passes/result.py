"""What `fit` returns.

Its leaves are those of the first release, whose checkpoints must open into it. So what has been
added since is kept in room that those leaves have to spare, and properties take it out again:

- `failed_at`, which was always -1, holds the number n of observed entries: n itself if their
  variance was estimated, and -1 - n if not.
- `remaining`, once nothing remains, holds `rss` and then the effective number of parameters.
- `root` has an idle column for each open direction, which holds that direction. A column's sign
  means nothing, so that of its first entry says which kind it is.
"""

from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.states.health import describe, describe_failed_fits
from jfilt.core.states.partial_belief import PartialBelief
from jfilt.core.states.printing import as_vector, entry_names, marked_names, table
from jfilt.core.states.serialization import add_state_type
from jfilt.core.states.status import Status

T = TypeVar("T", bound="Fit")
_MOST_ROWS = 50


def _pytree(cls: type[T]) -> type[T]:
    """Make the stored values the children, where a dataclass would read the properties."""
    keys = [jax.tree_util.GetAttrKey(name) for name in cls.stored]

    def children(fit: T) -> tuple[list[Any], None]:
        return [vars(fit)[name] for name in cls.stored], None

    jax.tree_util.register_pytree_with_keys(
        cls,
        lambda fit: (list(zip(keys, children(fit)[0], strict=True)), None),
        lambda _, values: cls(**dict(zip(cls.stored, values, strict=True))),
        children,
    )
    add_state_type(cls)
    return cls


@_pytree
class Fit(PartialBelief):
    """The result of `fit`, with `estimate`, `std`, `cov` and `status`. It prints as a table.

    Attributes:
        noise_var: As given or estimated; 1 for a likelihood that has none.
        passes: The number of times that the data were read.
        undetermined: For each entry of the parameters, whether the data leave it open. Its
            `std` is then infinite.
    """

    noise_var: PyTree
    passes: Array
    undetermined: Array

    figures = ("passes", "noise_var")
    stored: tuple[str, ...] = ("count", "status", "failed_at", "mean", "root", *figures[::-1])
    stored += ("undetermined", "remaining")

    def __init__(self, **stored: Any) -> None:
        vars(self).update(stored)

    def replace(self, **fields: Any) -> Self:
        return type(self)(**vars(self) | fields)

    @property
    def rss(self) -> Array:
        """The sum of squared residuals, each in units of its `sigma` and of a given noise.

        Under a `likelihood` it is twice the negative log-likelihood. It is NaN if the fit did
        not converge, unless the variance was estimated.
        """
        is_scalar = [leaf.shape for leaf in jax.tree.leaves(self.noise_var)] == [self.count.shape]
        variance = jax.tree.leaves(self.noise_var)[0] if is_scalar else jnp.nan
        derived = jnp.where(self._tally > 0, variance * self.dof, jnp.nan)
        return jnp.where(self._has_notes, vars(self)["remaining"][..., 0], derived)

    @property
    def dof(self) -> Array:
        """The observed entries of y, less the effective number of parameters."""
        return self._entries - self._used

    @property
    def aic(self) -> Array:
        """Akaike's criterion, to compare models of the same data. Lower is better.

        With n entries and k parameters it is n log(rss / n) + 2k if the variance was estimated,
        and otherwise rss + 2k.
        """
        estimated, entries, rss = self._tally > 0, self._entries, self.rss
        profile = entries * jnp.log(jnp.where(estimated, rss, 1) / entries)
        return jnp.where(estimated, profile, rss) + 2 * self._used

    @property
    def on_bound(self) -> Array:
        """For each entry of the parameters, whether it ended on a bound."""
        return vars(self).get("on_bound", jnp.zeros_like(self.undetermined))

    @property
    def remaining(self) -> Array:
        """For each entry, its next Gauss-Newton step in standard errors; 0 once converged."""
        return jnp.where(self._has_notes[..., None], 0, vars(self)["remaining"])

    @property
    def failed_at(self) -> Array:
        return jnp.full_like(self._tally, -1)

    @property
    def root(self) -> Array:
        return jnp.where(self._holds_direction, 0, vars(self)["root"])

    @property
    def open_directions(self) -> Array:
        axes = jnp.where(self._holds_direction, vars(self)["root"], 0)
        each = jnp.diag(self.undetermined.astype(axes.dtype))
        return jnp.where(jnp.all(jnp.any(axes != 0, axis=1) == self.undetermined), axes, each)

    @property
    def _tally(self) -> Array:
        return vars(self)["failed_at"]

    @property
    def _has_notes(self) -> Array:
        return (self._tally != -1) & (self.status & int(Status.NOT_CONVERGED) == 0)

    @property
    def _holds_direction(self) -> Array:
        return jnp.signbit(vars(self)["root"][..., :1, :]) & (self._tally != -1)[..., None, None]

    @property
    def _entries(self) -> Array:
        entries = jnp.maximum(self._tally, -1 - self._tally).astype(vars(self)["root"].dtype)
        return jnp.where(self._tally == -1, jnp.nan, entries)

    @property
    def _used(self) -> Array:
        notes = vars(self)["remaining"]
        rank = jnp.sum(jnp.any(self.root != 0, axis=-2), axis=-1, dtype=notes.dtype)
        if notes.shape[-1] > 1:
            return jnp.where(self._has_notes, notes[..., 1], rank)
        # A lone parameter leaves no room, but an estimated variance tells.
        variance = jnp.ravel(jax.tree.leaves(self.noise_var)[0])[: rank.size].reshape(rank.shape)
        tells = self._has_notes & (self._tally > 0) & (variance > 0) & (rank > 0)
        used = self._entries - notes[..., 0] / jnp.where(tells, variance, 1)
        is_fraction = used < 1 - 8 * jnp.finfo(notes.dtype).eps * self._entries
        return jnp.where(tells & is_fraction, used, rank)

    def _table(self) -> str:
        lines = [table({"estimate": self.estimate, "std": self.std}, _MOST_ROWS)]
        if names := marked_names(self.mean, self.on_bound):
            lines.append(f"On a bound, and held there for the error bars: {names}")
        return "\n".join([*lines, describe(self)] if self.status else lines)


@_pytree
class BoundedFit(Fit):
    """The result of `fit` with `bounds`."""

    stored = (*Fit.stored, "on_bound")


def packed(
    *, root: Array, open_axes: Array, remaining: Array, notes: Array, entries: Array, **plain: Any
) -> Fit:
    """A fit from its parts. `entries` is negative unless their variance was estimated."""
    is_open = jnp.any(open_axes != 0, axis=0)
    root = jnp.where(is_open[None, :], open_axes, root)
    notes = jnp.pad(notes, (0, len(root)))[: len(root)]
    return (BoundedFit if "on_bound" in plain else Fit)(
        failed_at=jnp.where(entries > 0, entries, entries - 1),
        root=jnp.where((jnp.signbit(root[0]) == is_open)[None, :], root, -root),
        remaining=jnp.where(plain["status"] & int(Status.NOT_CONVERGED) == 0, notes, remaining),
        **plain,
    )


@describe.register
def _describe(fit: Fit) -> str:
    if fit.count.ndim:
        return describe_failed_fits(fit)
    return " ".join(f"{bit.name}: {_advice(fit, bit)}" for bit in Status(int(fit.status)))


def _advice(fit: Fit, bit: Status) -> str:
    if bit == Status.NONFINITE:
        return (
            "the cost or its derivative was not finite at the start. Check x, y, sigma and "
            "params, which must lie within any bounds."
        )
    if bit == Status.NOT_CONVERGED:
        (furthest,) = entry_names(fit.mean, [int(np.argmax(fit.remaining))])
        return (
            f"after {fit.passes} passes, {furthest} was the furthest from settling. Start nearer "
            "the answer, raise max_passes, or use float64."
        )
    names = marked_names(fit.mean, fit.undetermined)
    if np.isinf(as_vector(fit.noise_var)).any():
        return (
            "no rows are left over to estimate noise_var from, so there are no error bars for "
            f"{names}. Give noise_var, or more data."
        )
    return (
        f"the data do not determine {names} at this precision. Drop a "
        "parameter that is redundant, give prior_cov, start elsewhere, or use float64."
    )
