"""An HTTP gateway in front of the tests' own S3, which counts requests and can misbehave."""

import http.client
import threading
from collections import Counter
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

_ERROR = "<Error><Code>{}</Code><Message>refused by the gateway</Message></Error>"


class Gateway:
    """Forwards requests to an S3 server, and counts them by method in `requests`.

    Set `fault` to a function of the method and the path. It may return "denied" to refuse the
    request, "down" to close the connection without a response, or "cut" to send half of the body.
    """

    def __init__(self, s3):
        self.requests, self.fault = Counter(), lambda method, path: None
        gateway = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def handle(self):
                with suppress(ConnectionError):  # the client was killed
                    super().handle()

            def forward(self):
                length = int(self.headers.get("Content-Length", 0))
                if len(body := self.rfile.read(length)) < length:
                    raise ConnectionAbortedError
                is_listing = "list-type" in self.path
                gateway.requests["LIST" if is_listing else self.command] += 1
                fault = gateway.fault(self.command, self.path)
                if fault == "down":
                    self.close_connection = True
                    return
                if fault == "denied":
                    content = _ERROR.format("AccessDenied").encode()
                    status, headers = 403, [("Content-Length", str(len(content)))]
                else:
                    upstream = http.client.HTTPConnection("127.0.0.1", s3.port)
                    upstream.request(self.command, self.path, body, dict(self.headers))
                    response = upstream.getresponse()
                    status, headers, content = (
                        response.status,
                        response.getheaders(),
                        response.read(),
                    )
                    upstream.close()
                self.send_response_only(status)
                for name, value in headers:
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(content[: len(content) // 2] if fault == "cut" else content)
                self.close_connection |= fault == "cut"

            def log_message(self, *_):
                pass

            do_GET = do_PUT = do_POST = do_HEAD = do_DELETE = forward

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        url = f"http://127.0.0.1:{self._server.server_port}"
        self.environment = s3.environment | {"AWS_ENDPOINT_URL": url}

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
