"""Resampling in linear time and memory.

Weights are first rounded to integer ticks, 2ᵏ to an expected offspring. Sums of integers are
exact, so the cumulative weights never fall, a particle without weight never gains any, and
float32 is as good at a million particles as at ten. Where ticks are few the rounding is random,
so that a particle lighter than one keeps its chance. Each scheme then counts the offspring up to
each particle, and `_ancestors` inverts those counts.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.kernels.keys import fused_key
from jfilt.kernels.linalg import nonzero

MAX_PARTICLES = 2**24  # float32 cannot count further, and 64 ticks per offspring remain
_GOLDEN = np.uint32(0x9E3779B9)  # whose multiples spread most evenly around 2³²

Scheme = Callable[[Array, Array], Array]


def systematic(key: Array, weights: Array) -> Array:
    """Ancestors at the points (j + u) / N, for one uniform u."""
    return at_grid(weights, jax.random.uniform(fused_key(key), (), weights.dtype), key)


def stratified(key: Array, weights: Array) -> Array:
    """Ancestors at the points (j + uⱼ) / N."""
    return at_grid(weights, jax.random.uniform(fused_key(key), weights.shape, weights.dtype), key)


def multinomial(key: Array, weights: Array) -> Array:
    """N independent ancestors, in order."""
    return _ancestors(_draws_up_to(key, weights, len(weights)))


def residual(key: Array, weights: Array) -> Array:
    """⌊N w⌋ copies of each particle, and the rest drawn independently from what is left over."""
    bits = _bits(weights)
    ticks = jnp.diff(
        _cumulative_ticks(weights, bits, key=jax.random.fold_in(fused_key(key), 0)), prepend=0
    )
    certain = prefix_sum(ticks >> bits)
    left_over = (ticks & (2**bits - 1)).astype(weights.dtype)
    draws = (len(weights) - certain[-1]).astype(np.int32)
    return _ancestors(certain + _draws_up_to(key, left_over, draws))


SCHEMES: dict[str, Scheme] = {
    scheme.__name__: scheme for scheme in (systematic, stratified, multinomial, residual)
}


def at_grid(weights: Array, uniforms: Array, key: Array | None = None) -> Array:
    """Ancestors at the points (j + u) / N, for one u in [0, 1) or one for each j."""
    bits = _bits(weights)
    cumulative = _cumulative_ticks(weights, bits, key=key)
    whole, fraction = cumulative >> bits, cumulative & (2**bits - 1)
    offsets = (uniforms * 2.0**bits).astype(cumulative.dtype)
    if offsets.ndim:
        offsets = offsets.at[whole].get(mode="clip")
    return _ancestors(whole + (fraction > offsets).astype(whole.dtype))


def prefix_sum(values: Array) -> Array:
    """`jnp.cumsum` of integers. On a CPU a plain loop is five times as fast as XLA's own."""
    return lax.platform_dependent(values, cpu=_running_sum, default=lax.cumsum)


@jax.custom_batching.custom_vmap
def _running_sum(values: Array) -> Array:
    zero = jnp.zeros((), values.dtype)
    return lax.scan(lambda total, value: (total + value,) * 2, zero, values, unroll=4)[1]


@_running_sum.def_vmap
def _running_sums(_size: int, _batched: list[bool], rows: Array) -> tuple[Array, bool]:
    """One loop through all rows. Overflow wraps around, so taking off each start is exact."""
    sums = _running_sum(rows.ravel()).reshape(rows.shape)
    return sums - (sums[:, :1] - rows[:, :1]), True


def _bits(weights: Array) -> int:
    """k, such that N offspring fit an integer as wide as the weights with room to spare."""
    return (52 if weights.dtype == np.float64 else 30) - (len(weights) - 1).bit_length()


def _cumulative_ticks(
    weights: Array, bits: int, count: int | None = None, key: Array | None = None
) -> Array:
    """Cumulative weights that end at exactly `count` offspring, by default one per weight."""
    count, dtype = count or len(weights), np.dtype(f"int{8 * weights.dtype.itemsize}")
    scaled = weights * (count / nonzero(jnp.sum(weights)) * 2.0**bits)
    cumulative = prefix_sum(_rounded(scaled, key).astype(dtype))
    # Share out what rounding has added or lost.
    total, goal = cumulative[-1], count << bits
    stretch = (goal - total).astype(weights.dtype) / nonzero(total).astype(weights.dtype)
    stretched = cumulative + (cumulative.astype(weights.dtype) * stretch).astype(dtype)
    return jnp.where(cumulative == total, goal, jnp.minimum(stretched, goal))


def _rounded(values: Array, key: Array | None) -> Array:
    """Whole numbers, whose means over keys are the values. float64's ticks are too fine to tell."""
    if key is None or values.dtype == np.float64:
        return jnp.round(values)
    # A derived key is itself random, and independent of what is drawn with it.
    turns = jax.random.key_data(key)[0] + _GOLDEN * jnp.arange(len(values), dtype=np.uint32)
    uniforms, whole = (turns >> 8).astype(np.int32).astype(values.dtype) / 2**24, jnp.floor(values)
    return jnp.where(values - whole > uniforms, whole + 1, whole)


def _draws_up_to(key: Array, weights: Array, draws: Array | int) -> Array:
    """How many of `draws` ≤ N independent draws fall on each particle or an earlier one."""
    size, bits = len(weights), _bits(weights)
    # Normalised sums of exponentials are uniforms in order, with no sorting.
    # N + 1 are needed, but XLA vectorises only a length that it can share out evenly.
    index = jnp.arange((size // 16 + 1) * 16, dtype=np.int32)
    gaps = jax.random.exponential(fused_key(key), index.shape, weights.dtype)
    points, goal = _cumulative_ticks(jnp.where(index <= draws, gaps, 0), bits, size), size << bits
    points = jnp.where(index < draws, jnp.minimum(points, goal - 1), goal)
    cumulative = _cumulative_ticks(weights, bits, key=key)
    found = lax.platform_dependent(points, cumulative, cpu=_merge, default=jnp.searchsorted)
    return found.astype(cumulative.dtype)


def _merge(points: Array, bounds: Array) -> Array:
    """`jnp.searchsorted` for sorted `bounds`, the last of `points` being below none of them."""
    size = len(bounds)

    def advance(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        passed, counts = carry
        index = jnp.minimum(turn - passed, size - 1)
        point, bound = (
            lax.dynamic_index_in_dim(array, i, keepdims=False, allow_negative_indices=False)
            for array, i in ((points, passed), (bounds, index))
        )
        passed += (point < bound).astype(passed.dtype)
        return passed, lax.dynamic_update_index_in_dim(counts, passed, index, 0)

    start = jnp.int32(0), jnp.zeros(size, np.int32)
    return lax.fori_loop(np.int32(0), np.int32(2 * size), advance, start)[1]


def _ancestors(offspring_up_to: Array) -> Array:
    """The ancestor of offspring j: the number of particles whose offspring end by j."""
    ends = jnp.zeros(len(offspring_up_to), np.int32)
    return prefix_sum(ends.at[offspring_up_to].add(1, mode="drop", wrap_negative_indices=False))
