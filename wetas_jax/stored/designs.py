"""The table of the designs that no longer train, each with the code that predicts with its stored models."""

from wetas_jax.methods.baselines.donut import Donut
from wetas_jax.stored import baselines
from wetas_jax.stored.baselines import FirstLstmNdt, FirstOmniAnomaly
from wetas_jax.stored.compact.predictor import CompactConfig, CompactPredictor
from wetas_jax.stored.ensemble.predictor import EnsemblePredictor
from wetas_jax.stored.ensemble.views import EnsembleConfig
from wetas_jax.training.learner import Predictor
from wetas_jax.training.settings import Config

DESIGNS: dict[str, tuple[type[Config], type[Predictor]]] = {
    "fast-1": (CompactConfig, CompactPredictor),
    "fast-2": (EnsembleConfig, EnsemblePredictor),
    "donut-1": (baselines.FirstDonutConfig, Donut),  # It differed from today's only in training.
    "lstm_ndt-1": (baselines.FirstLstmNdtConfig, FirstLstmNdt),
    "omni_anomaly-1": (baselines.FirstOmniAnomalyConfig, FirstOmniAnomaly),
}
