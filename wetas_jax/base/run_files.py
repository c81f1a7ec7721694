"""The names of the files in a run's folder."""

CONFIG = "config.json"
METRICS = "metrics.json"  # A run writes this file last, so it marks a finished run.
HISTORY = "history.csv"
SEGMENTS = "segments.csv"
UNLISTED = "unlisted.csv"
REPORT = "report.html"
LOCK = ".lock"
CHECKPOINTS = "checkpoints"
LATEST = f"{CHECKPOINTS}/latest"  # The state from which training resumes.
BEST = f"{CHECKPOINTS}/best"  # The model that `predict` opens.
RESULTS = (METRICS, HISTORY, SEGMENTS, UNLISTED, REPORT)
