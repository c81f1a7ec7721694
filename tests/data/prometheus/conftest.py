import logging

import pytest

from wetas_jax.data.prometheus import client
from wetas_jax.live import polling


@pytest.fixture(autouse=True)
def short_pauses_and_no_token(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "wetas_jax")
    monkeypatch.delenv(client.TOKEN_VARIABLE, raising=False)
    monkeypatch.setattr(client, "_RETRY", client._RETRY.new(backoff_factor=0.005))
    for name, seconds in {"_GLANCE": 0.02, "_FIRST_PAUSE": 0.01, "_LONGEST_PAUSE": 0.05}.items():
        monkeypatch.setattr(polling, name, seconds)
