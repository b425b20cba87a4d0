"""Runs in the guest: a mail server and a web server, which note each request in /run/received."""

from http.server import BaseHTTPRequestHandler, HTTPServer

from aiosmtpd.controller import Controller


def note(word):
    with open("/run/received", "a") as received:
        print(word, file=received)


class Mail:
    async def handle_DATA(self, server, session, envelope):
        note("mail")
        return "250 OK"


class Web(BaseHTTPRequestHandler):
    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        note("webhook")
        self.send_response(204)
        self.end_headers()


Controller(Mail(), hostname="127.0.0.1", port=25, ready_timeout=120).start()
HTTPServer(("127.0.0.1", 80), Web).serve_forever()
