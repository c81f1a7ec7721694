import http.server
import threading

import pytest

from wetas_jax.data import download


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(download, "TIMEOUT", (1, 0.3))
    over = threading.Event()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            if self.path == "/silent":
                return over.wait(10)
            self.send_response(404 if self.path == "/gone" else 200)
            self.send_header("Content-Length", "99" if self.path == "/short" else "4")
            self.end_headers()
            self.wfile.write(b"data")

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{running.server_port}"
        over.set()
        running.shutdown()
