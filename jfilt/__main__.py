"""The demo: `python -m jfilt` fits a real series and a sparse system, one pass each."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

import jfilt

CO2_TERMS = ["level in 1980", "rise per decade", "bend", "year, sin", "year, cos"]
CO2_TERMS += ["half-year, sin", "half-year, cos"]
CO2_NOISE_VAR = 0.8**2


def co2_design(years: np.ndarray) -> np.ndarray:
    """A parabola in time and two seasonal waves."""
    decades = (years - 1980) / 10
    waves = [wave(2 * np.pi * k * years) for k in (1, 2) for wave in (np.sin, np.cos)]
    return np.column_stack([decades**0, decades, decades**2, *waves])


def fit_co2() -> None:
    years, ppm = jfilt.problems.mauna_loa()
    xs, seen = co2_design(years), ~np.isnan(ppm)
    algo = jfilt.kf_ipm(noise_var=CO2_NOISE_VAR)
    state, _ = jfilt.run(algo, algo.init(np.zeros(7), cov=1e6), (xs, ppm), batch_size=256)
    batch = np.linalg.lstsq(xs[seen], ppm[seen])[0]
    batch_std = np.sqrt(CO2_NOISE_VAR * np.diag(np.linalg.inv(xs[seen].T @ xs[seen])))
    print(f"Mauna Loa CO2 in ppm: {len(ppm):,} weeks, {np.sum(~seen)} of them missing")
    _table(
        ["", "kf_ipm", "batch least squares"],
        zip(CO2_TERMS, _bars(state.estimate, state.std), _bars(batch, batch_std), strict=True),
    )
    forecast = jfilt.predict(
        state, jnp.dot, co2_design(np.array([2002.5])), noise_var=CO2_NOISE_VAR
    )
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
