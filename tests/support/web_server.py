"""A web server on loopback that serves from a thread for as long as a `with` lasts."""

import http.server
import socketserver
import threading


class WebServer(http.server.ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, handler, port=0, ip="127.0.0.1"):
        super().__init__((ip, port), handler)
        self.address = f"{ip}:{self.server_port}"
        self.url = f"http://{self.address}"

    def server_bind(self):
        """Without the look-up of our own name, which the standard library would make."""
        socketserver.TCPServer.server_bind(self)
        self.server_name, self.server_port = self.server_address[:2]

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
