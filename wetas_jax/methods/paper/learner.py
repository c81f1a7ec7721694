"""The paper's WETAS: its network, losses, optimiser and segmentation put together."""

import dataclasses
import functools
import logging
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Bool, Float
from scipy.special import expit, logit

from wetas_jax.base.errors import InputError
from wetas_jax.data.splits.windows import Windows
from wetas_jax.evaluation.metrics import overlap
from wetas_jax.methods.paper.alignment import segmentation
from wetas_jax.methods.paper.dicnn import DiCNN, micro_batch
from wetas_jax.methods.paper.level import fit_level
from wetas_jax.methods.paper.losses import alignment_loss, classification_loss, random_negative_loss, zero_negative_loss
from wetas_jax.methods.paper.pseudo_labels import activation_map, pseudo_label
from wetas_jax.methods.paper.recurrent import LstmBackbone
from wetas_jax.methods.paper.segments import gate
from wetas_jax.methods.paper.settings import PaperConfig
from wetas_jax.training.learner import Batch, Beliefs, Cutoff, Decision, Learner, Scored, Scores

_LOG = logging.getLogger(__name__)
_FAR = 0.5  # Two segmentations count as far apart if the F1 of one against the other is below this.


class PaperLearner(Learner[PaperConfig]):
    """WETAS as the paper describes it.

    `Scores.extra` holds each window's segmentation by DTW at the paper's level of 0, whether or not the window is
    flagged. Under `fit_level`, the decision also has a `level`, which is subtracted from the point logits.
    """

    precision = "tensorfloat32"  # Products take most of this network's time, and a GPU has faster units for TF32.

    def __init__(self, config: PaperConfig, channels: int, window: int, platform: str) -> None:
        super().__init__(config, channels, window, platform, labels=config.label_length)
        if window < config.label_length + 2:
            raise InputError(
                f"A window of {window} points is too short for label_length {config.label_length}: each label "
                "needs a point, and so do the two ends. Use a longer --window or a smaller --label_length."
            )
        if config.backbone == "dicnn":
            self.micro_batch = micro_batch(platform)

    def network(self, rngs: nnx.Rngs) -> nnx.Module:
        if self.config.backbone == "lstm":
            return LstmBackbone(self.channels, self.config, rngs)
        return DiCNN(self.channels, self.config, rngs, fused=self.native)

    def losses(self, network: DiCNN, batch: Batch) -> tuple[Array, Array]:
        return self._losses(*network(batch.x), batch)

    def scores(self, network: DiCNN, batch: Batch) -> Scores:
        points, window = network(batch.x)
        loss = jnp.add(*self._losses(points, window, batch))
        return Scores(points[:, None], window[:, None], loss[:, None], self.segment(points))

    def segment(self, points: Array) -> Array:
        order = pseudo_label(activation_map(points), self.config.label_length, self.config.threshold)
        return segmentation(order, points, self.backend)

    def point_logits(self, network: DiCNN, batch: Batch) -> Array:
        return network(batch.x)[0]

    def conclude(
        self, threshold: float, scored: Callable[[str], Scored], beliefs: Beliefs
    ) -> tuple[PaperConfig, Decision]:
        if not self.config.fit_level:
            return self.config, {"threshold": threshold}
        level = fit_level([scored("train"), scored("valid")])
        _LOG.info(
            "DTW marks points by the level %.3g, which was fitted to the windows' labels. The paper's level is 0.",
            level,
        )
        return self.config, {"threshold": threshold, "level": level}

    def alternatives(self, decision: Decision) -> dict[str, Decision]:
        return {"paper_decoding": {"threshold": decision["threshold"]}} if "level" in decision else {}

    def lowered(self, decision: Decision, nats: float) -> Decision:
        """Returns a decision that flags more windows, by lowering the logit that a window must reach.

        The level stays: DTW finds a segment in each flagged window, so a lower level would only move the ends. Under
        `segmentation="threshold"`, `lowered_by` lowers the logit that a point must reach by the same amount.
        """
        return decision | {"threshold": decision["threshold"] - nats, "lowered_by": nats}

    def cutoff(self, decision: Decision) -> Cutoff:
        if self.config.segmentation == "threshold":
            assert self.config.threshold is not None
            return super().cutoff({"threshold": float(logit(self.config.threshold)) - decision.get("lowered_by", 0)})
        return Cutoff(
            0.0,
            "This method first flags each window whose own score, which is not drawn, reaches the window level. The "
            "sensitivity moves that window level. Within a flagged window, the method prefers the points above the "
            "line, and marks at least one.",
        )

    def advice(self, decision: Decision, train: Scored, valid: Scored) -> str | None:
        if "level" in decision or self.config.segmentation != "dtw":
            return None
        level = fit_level([train, valid])
        papers, fitted = (
            np.concatenate(self.decide(*valid, one)[0]) for one in (decision, decision | {"level": level})
        )
        if not fitted.any() or (overlap(papers, fitted)["f1"] or 0) >= _FAR:
            return None
        return (
            f"The paper marks points by the level 0, which here marks {papers.mean():.2%} of the validation points. "
            f"The windows' labels suggest the level {level:.3g}, which marks {fitted.mean():.2%}. To use that level, "
            "repeat the command with --fit_level. The run keeps its trained weights."
        )

    def decide(self, scores: Scores, windows: Windows, decision: Decision) -> tuple[list[np.ndarray], np.ndarray]:
        flagged = scores.window[:, 0] >= decision["threshold"]
        if self.config.segmentation == "threshold":
            raised = scores.points[:, 0] + np.float32(decision.get("lowered_by", 0))
            return windows.per_series(expit(raised) >= self.config.threshold), flagged
        marked = scores.extra
        if level := decision.get("level"):
            marked = np.zeros_like(marked)
            for index in np.flatnonzero(flagged):
                marked[index] = _segment_one(self, scores.points[index, 0] - np.float32(level))
        return windows.per_series(gate(marked, flagged, windows.owner)), flagged

    def series_logits(self, scores: Scores, windows: Windows, decision: Decision) -> list[np.ndarray]:
        return windows.per_series(scores.points[:, 0] - np.float32(decision.get("level", 0)))

    def _losses(self, points: Array, window: Array, batch: Batch) -> tuple[Array, Array]:
        config = dataclasses.replace(self.config, dtw_backend=self.backend)
        if config.negative_label == "random":
            alignment = random_negative_loss(points, batch.label, jax.vmap(jax.random.key)(batch.seed), config)
        elif config.negative_label == "zeros":
            alignment = zero_negative_loss(points, batch.label, config)
        else:
            alignment = alignment_loss(points, batch.label, config)
        return classification_loss(window, batch.label), config.alignment_weight * alignment


@functools.partial(jax.jit, static_argnums=0)
def _segment_one(learner: PaperLearner, logits: Float[Array, " time"]) -> Bool[Array, " time"]:
    """Segments a single window, so that one compiled program serves an input of any length."""
    return learner.segment(logits[None])[0]
