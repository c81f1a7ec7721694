import jax
import pytest

import wetas_dtw
from wetas_dtw import _library, _native

IMPLEMENTATIONS = [
    (name, moves)
    for name in ("scan", "prefix", *_library.VECTOR_PATHS)
    for moves in ("segment", "standard")
    if (name, moves) != ("prefix", "standard")
]


@pytest.fixture(params=IMPLEMENTATIONS, ids="-".join, scope="module")
def options(request):
    """Every back end and vector path, with each set of moves."""
    name, moves = request.param
    if name not in _library.VECTOR_PATHS:
        yield {"backend": name, "moves": moves}
        return
    if "native" not in wetas_dtw.available_backends():
        pytest.skip("the native kernel is not built")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("WETAS_VECTOR_PATH", name)
        if _library.VECTOR_PATHS[_native.vector_path()] != name:
            pytest.skip(f"this processor lacks {name}")
        jax.clear_caches()  # The path is fixed when a function is traced.
        yield {"backend": "native", "moves": moves}
    jax.clear_caches()
