"""The table of the designs that no longer train, each with the code that predicts with its stored models."""

from wetas_jax.methods.baselines.donut import Donut
from wetas_jax.stored import settings
from wetas_jax.stored.compact.predictor import CompactPredictor
from wetas_jax.stored.ensemble.predictor import EnsemblePredictor
from wetas_jax.stored.lstm_ndt import FirstLstmNdt
from wetas_jax.stored.omni_anomaly import FirstOmniAnomaly
from wetas_jax.training.learner import Predictor
from wetas_jax.training.settings import Config

DESIGNS: dict[str, tuple[type[Config], type[Predictor]]] = {
    "fast-1": (settings.CompactConfig, CompactPredictor),
    "fast-2": (settings.EnsembleConfig, EnsemblePredictor),
    "donut-1": (settings.FirstDonutConfig, Donut),  # It differed from today's only in training.
    "lstm_ndt-1": (settings.FirstLstmNdtConfig, FirstLstmNdt),
    "omni_anomaly-1": (settings.FirstOmniAnomalyConfig, FirstOmniAnomaly),
}
