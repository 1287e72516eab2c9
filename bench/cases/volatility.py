"""`pmmh` and `nested_filter` on the EUR/USD returns, with bootstrap and nudged filters inside.

The source gives no proposal. Ours adapts, so acceptance rates compare only in their order.
"""

import arviz
import jax
import numpy as np

import jfilt
from bench import volatility
from bench.harness import table

PUBLISHED = {100: (0.16, 0.26), 500: (0.50, 0.55)}  # acceptance, read off a plot
NAMES = list(volatility.REFERENCE)


def _chain_row(name: str, make_filter, steps: int, **options) -> list:
    states, draws = volatility.chains(make_filter, 4, steps, **options)
    draws = jax.tree.map(np.asarray, draws)
    posterior = arviz.convert_to_dataset(draws)
    cells = [f"{draws[key].mean():.3f} ({draws[key].std():.3f})" for key in NAMES]
    lagged = np.mean([arviz.autocorr(draws[key])[:, 20] for key in NAMES])
    ess, rhat = arviz.ess(posterior).to_array().min(), arviz.rhat(posterior).to_array().max()
    return [name, states.acceptance_rate.mean(), lagged, round(float(ess)), rhat, *cells]


def _chain_rows():
    for count, published in PUBLISHED.items():
        filters = volatility.bootstrap(count), volatility.nudged(count, 0.1, "after")
        for name, make_filter, rate in zip(
            ("bootstrap", "nudged"), filters, published, strict=True
        ):
            title = f"{name}, N = {count} (published acceptance {rate})"
            yield _chain_row(title, make_filter, 3000, adapt_steps=500)


def _nested_row(name: str, make_filter) -> list:
    algo = jfilt.nested_filter(
        make_filter,
        num_particles=100,
        jitter_var={"mu": 1e-3, "sigma": 1e-4, "phi": 1e-4},
        bounds=({"mu": -np.inf, "sigma": 0, "phi": -1}, {"mu": np.inf, "sigma": np.inf, "phi": 1}),
        ess_threshold=1,
        resampling="multinomial",
    )

    def one(key: jax.Array) -> tuple:
        end, _ = jfilt.run(algo, algo.init(key, volatility.sample_prior), volatility.RETURNS)
        return end.log_evidence, *(end.estimate[key] for key in NAMES)

    runs = jax.jit(lambda keys: jax.lax.map(one, keys))(jax.random.split(jax.random.key(0), 30))
    return [name, *(f"{np.mean(column):.3f} ({np.std(column):.3f})" for column in runs)]


def main() -> None:
    header = ["", "acceptance", "autocorrelation at lag 20", "least ESS", "worst R-hat", *NAMES]
    table("pmmh: 4 chains of 2,500 draws after 500 of adaptation", header, _chain_rows())
    filters = {
        "bootstrap": volatility.bootstrap(100),
        "nudged": volatility.nudged(100, 4, "before"),
    }
    rows = (_nested_row(*item) for item in filters.items())
    table("nested_filter, 100 x 100: mean (sd) of 30 runs", ["", "log-evidence", *NAMES], rows)
