"""The demo: `python -m jfilt` fits a real series and a sparse system, one pass each."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

import jfilt

CO2_GUESS = {"base": 280, "excess": 30, "rate": 2, "swing": 2, "days": 365, "phase": 0}


def co2(p: dict[str, jax.Array], years: jax.Array) -> jax.Array:
    """An excess that grows by `rate` percent a year, and a season of so many `days`."""
    season = p["swing"] * jnp.sin(2 * jnp.pi * years * 365.25 / p["days"] + p["phase"])
    return p["base"] + p["excess"] * jnp.exp(p["rate"] / 100 * years) + season


def fit_co2() -> None:
    years, ppm = jfilt.problems.mauna_loa()
    data = years - 1958, ppm
    algo = jfilt.online_fit(co2)
    state, _ = jfilt.run(algo, algo.init(CO2_GUESS, example=(0.0, 0.0)), data)
    batch = jfilt.fit(co2, CO2_GUESS, data)
    print(
        f"Mauna Loa CO2 in ppm: {len(ppm):,} weeks in order, {np.isnan(ppm).sum()} of them missing"
    )
    columns = [
        _bars([end.estimate[name] for name in CO2_GUESS], [end.std[name] for name in CO2_GUESS])
        for end in (state, batch)
    ]
    _table(
        ["", "online_fit, 1 pass", f"fit, {batch.passes} passes"],
        zip(CO2_GUESS, *columns, strict=True),
    )
    forecast = jfilt.predict(state, co2, [2002.5 - 1958], noise_var=state.noise_var)
    print(f"Forecast for mid-2002: {_bars(*forecast)[0].strip()}")
    print("The bars assume independent noise. Neighbouring weeks are alike, so they are too small.")


def fit_sparse_system() -> None:
    problem = jfilt.problems.sparse_system(jax.random.key(0))
    penalty = jfilt.regularizers.smoothed_l1(1e-5, 0.1)
    algo = jfilt.pipg(problem.predict, penalty, noise_var=problem.noise_var)
    state, _ = jfilt.run(algo, algo.init(np.zeros(50)), problem.data)
    truth, estimate, std = map(np.asarray, (problem.truth, state.estimate, state.std))
    batch, batch_std = problem.batch_solution(penalty)
    bars, batch_bars = _bars(estimate, std), _bars(batch, batch_std)
    print(f"Sparse system: {int(state.count):,} noisy samples, 50 taps; the 8 that are not zero:")
    rows = [(f"tap {k}", f"{truth[k]:.3f}", bars[k], batch_bars[k]) for k in np.flatnonzero(truth)]
    _table(["", "truth", "pipg", "batch Gauss-Newton"], rows)
    ours, theirs = (np.linalg.norm(e - truth) / np.linalg.norm(truth) for e in (estimate, batch))
    print(f"Relative error: {ours:.3f} in one pass, {theirs:.3f} in batch.")
    print("The penalty pulls taps towards zero in both, which the bars do not show.")


def _bars(values: Iterable[float], stds: Iterable[float]) -> list[str]:
    pairs = zip(np.asarray(values), np.asarray(stds), strict=True)
    return [f"{value:.3f} +/- {std:.3f}" for value, std in pairs]


def _table(header: list[str], rows: Iterable[Iterable[str]]) -> None:
    for name, *cells in [header, *rows]:
        print(f"  {name:16}" + "".join(f"{cell:>22}" for cell in cells))


def main() -> None:
    fit_co2()
    print()
    fit_sparse_system()


if __name__ == "__main__":
    main()
