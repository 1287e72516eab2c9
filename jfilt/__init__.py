"""Optimization as filtering, in JAX. Every method is a pure `step(state, datum) -> state`."""

from jfilt import problems, regularizers
from jfilt.adapters.from_optax import from_optax
from jfilt.core.algorithm import Algorithm
from jfilt.core.inputs import Batch
from jfilt.core.prediction import predict
from jfilt.core.runners import iterate, run, run_stream
from jfilt.core.status import NumericalError, Status, check
from jfilt.optimizers.ekf_ipm import ekf_ipm
from jfilt.optimizers.ipm import ipm
from jfilt.optimizers.kf_ipm import kf_ipm
from jfilt.optimizers.pipg import pipg
from jfilt.optimizers.ukf_ipm import ukf_ipm

__all__ = [
    "Algorithm",
    "Batch",
    "NumericalError",
    "Status",
    "check",
    "ekf_ipm",
    "from_optax",
    "ipm",
    "iterate",
    "kf_ipm",
    "pipg",
    "predict",
    "problems",
    "regularizers",
    "run",
    "run_stream",
    "ukf_ipm",
]
