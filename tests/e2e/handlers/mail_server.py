"""aiosmtpd on loopback. Usage: mail_server.py DIR TLS CERTIFICATE [PASSWORD]

It writes its port to DIR/port, and each mail that it takes as a line of JSON to DIR/received.
The recipient's name chooses how it behaves.
"""

import asyncio
import email
import email.policy
import json
import ssl
import sys
from pathlib import Path

from aiosmtpd.smtp import SMTP, AuthResult

directory, tls, certificate, *password = sys.argv[1:]
directory = Path(directory)
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
if tls != "none":
    context.load_cert_chain(f"{certificate}.pem", f"{certificate}.key")


def record(**fields):
    with open(directory / "received", "a") as received:
        print(json.dumps(fields), file=received)


class Handler:
    async def handle_RCPT(self, server, session, envelope, address, options):
        name = address.split("@")[0]
        if name == "unknown":
            return "550 no such mailbox"
        if name == "hang":
            record(hanging=True)
            await asyncio.Event().wait()
        if name == "flood":
            server.transport.write(b"250 " + b"x" * 8_000_000)
            await asyncio.Event().wait()
        if name == "junk":
            return "hello"
        while name == "drip":
            await server.push("250-wait")
            await asyncio.sleep(0.2)
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        if password and not session.authenticated:
            return "530 log in first"
        mail = email.message_from_bytes(envelope.content, policy=email.policy.default)
        body = mail.get_content().replace("\r\n", "\n").rstrip("\n")
        if envelope.rcpt_tos[0].startswith("spam@"):
            return f"554 this looks like spam: {body}"
        record(
            sender=envelope.mail_from,
            recipients=envelope.rcpt_tos,
            headers={name: str(value) for name, value in mail.items()},
            body=body,
            tls=server.transport.get_extra_info("ssl_object") is not None,
            login=session.auth_data,
            hello=session.host_name,
        )
        return "250 OK"


def authenticate(server, session, envelope, mechanism, data):
    right = [data.password.decode()] == password
    return AuthResult(success=right, handled=False, auth_data=data.login.decode())


class Server(SMTP):
    async def push(self, status):
        if tls == "tampered" and status == "220 Ready to start TLS":
            status += "\r\n554 slipped in"
        if tls == "terse" and isinstance(status, str):
            # Codes without text, and keywords in lower case.
            status = status.lower() if status.startswith("250-") else status[:3]
        await super().push(status)


def connection():
    return Server(
        Handler(),
        hostname="localhost",
        tls_context=context if tls in ("starttls", "tampered", "terse") else None,
        # Between them, the two kinds of TLS cover both mechanisms.
        auth_exclude_mechanism=["PLAIN"] if tls == "implicit" else ["LOGIN"],
        authenticator=authenticate,
        auth_require_tls=tls == "starttls",
    )


async def serve():
    server = await asyncio.get_running_loop().create_server(
        connection, "127.0.0.1", 0, ssl=context if tls == "implicit" else None
    )
    (directory / "port").write_text(f"{server.sockets[0].getsockname()[1]}\n")
    await server.serve_forever()


asyncio.run(serve())
