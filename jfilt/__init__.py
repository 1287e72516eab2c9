"""Optimization as filtering, in JAX. Every method is a pure `step(state, datum) -> state`."""

from jfilt import problems, regularizers, resampling
from jfilt.adapters.from_optax import from_optax
from jfilt.core.algorithm import Algorithm
from jfilt.core.gaussian_model import GaussianModel
from jfilt.core.inputs import Batch
from jfilt.core.models import StateSpaceModel
from jfilt.core.prediction import predict
from jfilt.core.runners import iterate, run, run_stream, smooth
from jfilt.core.status import NumericalError, Status, check
from jfilt.filters.auxiliary import auxiliary_filter
from jfilt.filters.bootstrap import bootstrap_filter
from jfilt.filters.ensemble import ensemble_filter
from jfilt.filters.guided import guided_filter
from jfilt.filters.kalman import kalman_filter
from jfilt.filters.nudged import nudged_filter
from jfilt.filters.nudges import gradient_nudge, random_search_nudge
from jfilt.filters.simulate import simulate
from jfilt.filters.unscented import unscented_filter
from jfilt.optimizers.ekf_ipm import ekf_ipm
from jfilt.optimizers.ipm import ipm
from jfilt.optimizers.kf_ipm import kf_ipm
from jfilt.optimizers.pipg import pipg
from jfilt.optimizers.ukf_ipm import ukf_ipm

__all__ = [
    "Algorithm",
    "Batch",
    "GaussianModel",
    "NumericalError",
    "StateSpaceModel",
    "Status",
    "auxiliary_filter",
    "bootstrap_filter",
    "check",
    "ekf_ipm",
    "ensemble_filter",
    "from_optax",
    "gradient_nudge",
    "guided_filter",
    "ipm",
    "iterate",
    "kalman_filter",
    "kf_ipm",
    "nudged_filter",
    "pipg",
    "predict",
    "problems",
    "random_search_nudge",
    "regularizers",
    "resampling",
    "run",
    "run_stream",
    "simulate",
    "smooth",
    "ukf_ipm",
    "unscented_filter",
]
