"""Hands a stream's state over from one model to the next."""

from scipy.special import expit

from wetas_jax.live.alerts import Alerts, placed
from wetas_jax.live.finder import Finder
from wetas_jax.live.tracks import StreamState, Track
from wetas_jax.live.troubles import Event
from wetas_jax.training.model import Model


def hand_over(state: StreamState, model: Model) -> list[Event]:
    """Closes the open alerts, and starts each series anew at its next row. Its rows and alerts keep their numbers."""
    events = []
    for name, track in state.tracks.items():
        for alert in track.announced():
            told = {"channels": "", "ongoing": False, "reason": "a new model has taken over"}
            score = round(float(expit(alert.segment.peak)), 6)
            events.append(placed(track.finder.progress, "close", alert, score) | told)
        # Rows that wait for a look have the old model's channels.
        track.order.held, finder = None, Finder.begun(model, name, track.order.calendar)
        state.tracks[name] = Track(track.order, finder, Alerts(count=track.alerts.count), track.count, track.count)
    return events
