"""Where downloads, prepared data and compiled programs are kept. All of it can be deleted."""

import os
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    return Path(os.environ.get("WETAS_CACHE") or platformdirs.user_cache_dir("wetas-jax")).expanduser()
