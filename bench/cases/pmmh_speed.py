"""One chain of `pmmh` against the particles package's, in float64, with the same fixed proposal.

Its steps are small, so that nearly every proposal is in the prior's support and runs a filter.
"""

import jax

import jfilt
from bench import particles_peer, volatility
from bench.harness import race

STEPS = 50
PROPOSAL = {"mu": 0.1**2, "phi": 0.005**2, "sigma": 0.02**2}


def _race(count: int, target: float) -> None:
    algo = jfilt.pmmh(volatility.bootstrap(count), volatility.log_prior, proposal_cov=PROPOSAL)

    def ours() -> jax.Array:
        start = algo.init(jax.random.key(0), volatility.START, volatility.RETURNS)
        _, trace = jfilt.iterate(
            algo,
            start,
            volatility.RETURNS,
            STEPS - 1,
            record=lambda s: s.log_prior + s.log_evidence,
        )
        return trace.mean()

    with particles_peer.call("pmmh", count, STEPS, volatility.RETURNS) as peer:
        contenders = {"jfilt": ours, "particles": peer}
        options = {"work": STEPS, "unit": "iteration", "tolerance": 0.02, "repeats": 3}
        race(f"N = {count}", contenders, target=target, **options)


@jax.enable_x64()
def main() -> None:
    if particles_peer.is_available():
        _race(100, 10)
        _race(500, 5)
