"""The nudged particle filter."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.arguments.options import Scalar, as_size, check_callable, check_choice
from jfilt.core.models.gaussian import GaussianModel
from jfilt.core.models.state_space import StateSpaceModel, like_state
from jfilt.core.running.algorithm import Algorithm, method
from jfilt.core.states.cloud import Resampler, take
from jfilt.filters.particle.nudges import Nudge, NudgeContext
from jfilt.filters.particle.step import Move, ParticleModel, particle_filter
from jfilt.kernels.control import select
from jfilt.kernels.keys import fused_key, fused_split, map_with_keys


@method
def nudged_filter(
    model: StateSpaceModel | GaussianModel,
    nudge: Nudge,
    *,
    num_particles: int,
    num_nudged: int | None = None,
    selection: str = "batch",
    evidence: str = "before",
    ess_threshold: Scalar = 0.5,
    resampling: str = "systematic",
) -> Algorithm:
    """A bootstrap filter that pushes a few particles towards the datum, and survives a wrong model.

        x ~ p(x | x_prev),    x ← nudge(x) for M of the N particles,    w ← w p(y | x)

    The weights do not correct for the push. With M ≤ √N its bias falls as 1/√N, like the Monte
    Carlo error. With `ess_threshold=1, resampling="multinomial"` this is the filter of Akyildiz
    and Míguez, "Nudging the particle filter".

    Args:
        model: As in `bootstrap_filter`, like `num_particles`, `ess_threshold` and `resampling`.
        nudge: `gradient_nudge(...)`, `random_search_nudge(...)`, or your own
            `nudge(key, x, context) -> x`. The context has `previous` (the particle's last
            state), `y`, `u` and `log_likelihood(x)`. Your own should not lower the likelihood;
            that is not checked. It runs on the chosen particles only.
        num_nudged: M, by default ⌊√N⌋.
        selection: "batch" picks exactly M particles, "independent" each with probability M/N.
        evidence: "before" or "after" the nudge. Only the first can compare nudges: the second
            rewards any push towards the data.

    Returns:
        An algorithm with `init(key)`.

    >>> import jax, jfilt
    >>> model = jfilt.GaussianModel(0, 1, 1, 1, 1, 1)  # which does not expect the jump to 50
    >>> algo = jfilt.nudged_filter(model, jfilt.gradient_nudge(1.0), num_particles=100)
    >>> print(f"{algo.step(algo.init(jax.random.key(0)), 50.0).estimate:.0f}")
    50
    """
    cloud = ParticleModel(model, num_particles)
    check_callable(nudge, "nudge")
    check_choice(selection, "selection", ("batch", "independent"))
    check_choice(evidence, "evidence", ("before", "after"))
    wanted = math.isqrt(cloud.count) if num_nudged is None else as_size(num_nudged, "num_nudged", 0)
    if wanted > cloud.count:
        raise ValueError(f"num_nudged must be at most num_particles = {cloud.count}, got {wanted}")

    def propose(key: Array, parents: PyTree, y: PyTree, u: PyTree) -> Move:
        move_key, choice_key, nudge_key = fused_split(key, 3)
        drawn = cloud.blind_move(move_key, parents, y, u)
        chosen, active = _choose(choice_key, cloud.count, wanted, selection)

        def push(key: Array, x: PyTree, previous: PyTree, active: Array) -> PyTree:
            context = NudgeContext(previous, y, u, lambda x: cloud.log_likelihood(y, x, u))
            return select(active, like_state(nudge(key, x, context), x, "nudge"), x)

        before = take((drawn.particles, parents), chosen)
        pushed = map_with_keys(push, nudge_key, len(chosen), *before, active)
        nudged = jax.tree.map(
            lambda all_of, few: all_of.at[chosen].set(few, unique_indices=True),
            drawn,
            Move(pushed, cloud.log_likelihoods(pushed, y, u)),
        )
        return nudged._replace(evidence_factors=drawn.log_factors if evidence == "before" else None)

    resampler = Resampler(ess_threshold, resampling)
    return particle_filter(cloud, resampler, propose if wanted else cloud.blind_move)


def _choose(key: Array, count: int, wanted: int, selection: str) -> tuple[Array, Array]:
    """Distinct random indices, and which of them are to be nudged."""
    order_key, size_key = map(fused_key, fused_split(key, 2))
    if selection == "batch":
        return _distinct(order_key, count, wanted), jnp.ones(wanted, bool)
    # Shapes are static. The binomial number exceeds this room less than once in 10¹⁵ steps.
    room = min(count, wanted + 8 * math.isqrt(wanted) + 24)
    size = jnp.sum(jax.random.bernoulli(size_key, wanted / count, (count,)), dtype=np.int32)
    return _distinct(order_key, count, room), jnp.arange(room, dtype=np.int32) < size


def _distinct(key: Array, count: int, wanted: int) -> Array:
    """The start of a Fisher-Yates shuffle. A whole permutation would cost a sort."""
    places = jnp.arange(wanted, dtype=np.int32)
    partners = jax.random.randint(key, (wanted,), places, count, np.int32)

    def swap(order: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        place, partner = pair
        return lax.dynamic_update_index_in_dim(order, order[place], partner, 0), order[partner]

    return lax.scan(swap, jnp.arange(count, dtype=np.int32), (places, partners))[1]
