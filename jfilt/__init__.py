"""Optimization as filtering, in JAX. Every method is a pure `step(state, datum) -> state`."""

import importlib

from jfilt import bases, problems, regularizers, resampling
from jfilt.adapters.as_optax import as_optax
from jfilt.adapters.from_optax import from_optax
from jfilt.adapters.scale_by_kalman import scale_by_kalman
from jfilt.core.arguments.inputs import Batch
from jfilt.core.models.gaussian import GaussianModel
from jfilt.core.models.likelihoods import student_t
from jfilt.core.models.simulate import simulate
from jfilt.core.models.state_space import StateSpaceModel
from jfilt.core.running.algorithm import Algorithm
from jfilt.core.running.prediction import predict
from jfilt.core.running.runners import iterate, run, run_stream
from jfilt.core.running.series import forecast, innovations, sample_paths, smooth
from jfilt.core.states.health import NumericalError, check
from jfilt.core.states.status import Status
from jfilt.filters.auxiliary import auxiliary_filter
from jfilt.filters.bootstrap import bootstrap_filter
from jfilt.filters.ensemble import ensemble_filter
from jfilt.filters.guided import guided_filter
from jfilt.filters.kalman import kalman_filter
from jfilt.filters.localization import localization
from jfilt.filters.nudged import nudged_filter
from jfilt.filters.particle.nudges import gradient_nudge, random_search_nudge
from jfilt.filters.rao_blackwellized import rao_blackwellized_filter
from jfilt.filters.unscented import unscented_filter
from jfilt.fitting.fit import fit
from jfilt.fitting.online_fit import online_fit
from jfilt.inference.maximum_likelihood import maximum_likelihood
from jfilt.inference.nested import nested_filter
from jfilt.inference.pmmh import pmmh
from jfilt.inference.smc2 import smc2
from jfilt.optimizers.ekf_ipm import ekf_ipm
from jfilt.optimizers.ipm import ipm
from jfilt.optimizers.kf_ipm import kf_ipm
from jfilt.optimizers.ks_pfso import ks_pfso
from jfilt.optimizers.pfso import pfso
from jfilt.optimizers.pipg import pipg
from jfilt.optimizers.psmco import psmco, shuffle_per_sampler
from jfilt.optimizers.rp_pfso import rp_pfso
from jfilt.optimizers.ukf_ipm import ukf_ipm
from jfilt.released import keep_released_paths as _keep_released_paths
from jfilt.streaming.fixed_lag import fixed_lag
from jfilt.streaming.fixed_lag_smoother import fixed_lag_smoother
from jfilt.streaming.least_squares import streaming_least_squares
from jfilt.streaming.newton_online import newton_online
from jfilt.streaming.systems import decay_bound, solve_block_tridiagonal

__all__ = [
    "Algorithm",
    "Batch",
    "GaussianModel",
    "NumericalError",
    "StateSpaceModel",
    "Status",
    "as_optax",
    "auxiliary_filter",
    "bases",
    "bootstrap_filter",
    "check",
    "decay_bound",
    "ekf_ipm",
    "ensemble_filter",
    "fit",
    "fixed_lag",
    "fixed_lag_smoother",
    "forecast",
    "from_optax",
    "gradient_nudge",
    "guided_filter",
    "innovations",
    "ipm",
    "iterate",
    "kalman_filter",
    "kf_ipm",
    "ks_pfso",
    "localization",
    "maximum_likelihood",
    "nested_filter",
    "newton_online",
    "nudged_filter",
    "online_fit",
    "pfso",
    "pipg",
    "pmmh",
    "predict",
    "problems",
    "psmco",
    "random_search_nudge",
    "rao_blackwellized_filter",
    "regularizers",
    "resampling",
    "rp_pfso",
    "run",
    "run_stream",
    "sample_paths",
    "scale_by_kalman",
    "shuffle_per_sampler",
    "simulate",
    "smc2",
    "smooth",
    "solve_block_tridiagonal",
    "streaming_least_squares",
    "student_t",
    "ukf_ipm",
    "unscented_filter",
]

_keep_released_paths()


def __getattr__(name: str) -> object:
    if name in ("plot", "sklearn"):  # loaded on first use, as each needs an extra
        return importlib.import_module(f"jfilt.{name}")
    raise AttributeError(f"module 'jfilt' has no attribute {name!r}")
