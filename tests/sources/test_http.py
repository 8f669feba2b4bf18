"""A web server's refusals and hiccups."""

import http.server
import re
import threading

import pytest

import sketchreg
from sketchreg.sources import remote

BODY = b"x,y\n" + b"".join(b"%d,%d\n" % (i, 2 * i + i % 2) for i in range(50))


@pytest.fixture
def server(monkeypatch):
    """Its URL, and the statuses that it gives before it behaves."""
    faults = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            span = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
            body = BODY[int(span[1]) : int(span[2]) + 1] if span else BODY
            self.send_response(faults.pop() if faults else 206 if span else 200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body if self.command == "GET" else b"")

        do_HEAD = do_GET

        def log_message(self, *arguments):
            pass

    monkeypatch.setattr(remote, "PAUSES", (0, 0, 0))
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{running.server_port}/d.csv", faults
        running.shutdown()


def test_a_busy_server_is_asked_again(server):
    url, faults = server
    faults += [503] * 5
    assert sketchreg.solve(url).n_rows == 50


@pytest.mark.parametrize(
    ("status", "words"), [(403, "403.*credentials"), (404, "does not exist"), (503, "503")]
)
def test_each_failure_has_its_own_words(server, status, words):
    url, faults = server
    faults += [status] * 100
    with pytest.raises(sketchreg.DataError, match=words):
        sketchreg.solve(url)
