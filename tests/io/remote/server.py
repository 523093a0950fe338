"""A web server and an S3 server in one, on loopback, which serves a folder and fails on demand."""

import bisect
import random
import re
import socket
import threading
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, quote, unquote, urlsplit
from xml.sax.saxutils import escape

BUCKET = "bucket"
FAULTS = (500, 503, 403, "hang up", "cut short")
_S3_CODES = {403: "AccessDenied", 404: "NoSuchKey", 500: "InternalError", 503: "SlowDown"}


class Server(ThreadingHTTPServer):
    """``fault(path)`` returns one of FAULTS, another status, or None to answer properly."""

    request_queue_size = 128

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.endpoint = f"http://127.0.0.1:{self.server_address[1]}"
        self.s3_options = {"key": "dummy", "secret": "dummy-secret", "endpoint_url": self.endpoint}
        self.reset(folder)

    def reset(self, folder):
        self.folder, self.requests, self.failures = Path(folder), [], 0
        self.fault, self.ranges, self.index_pages = lambda path: None, True, False

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, request, client_address):
        """Clients may hang up."""

    def fail_one_in(self, number, seed=0):
        draws = random.Random(seed)
        self.fault = lambda path: draws.choice(FAULTS) if draws.randrange(number) == 0 else None

    def address(self, protocol, name):
        """Return a file's URL, and the keywords to open it with."""
        if protocol == "s3":
            return f"s3://{BUCKET}/{name}", {"storage_options": self.s3_options}
        return f"{self.endpoint}/{BUCKET}/{name}", {}


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def do_GET(self):
        server, url = self.server, urlsplit(self.path)
        server.requests.append((self.path, dict(self.headers)))
        self.fault, query = server.fault(self.path), dict(parse_qsl(url.query))
        server.failures += self.fault is not None
        bucket, _, key = unquote(url.path).lstrip("/").partition("/")
        file = server.folder / key
        if self.fault == "hang up":
            self.connection.shutdown(socket.SHUT_RDWR)
        elif isinstance(self.fault, int):
            self._error(self.fault)
        elif bucket != BUCKET or ".." in key.split("/"):
            self._error(404)
        elif "list-type" in query:
            self._send(200, _listing(server.folder, query).encode())
        elif file.is_file():
            self._file(file)
        elif not key or (file.is_dir() and server.index_pages):
            names = [quote(each.name) + "/" * each.is_dir() for each in file.iterdir()]
            page = "".join(f'<a href="{name}">{name}</a>' for name in ["../", "?C=N", *names])
            self._send(200, f"<html>{page}</html>".encode(), {"Content-Type": "text/html"})
        else:
            self._error(404)

    do_HEAD = do_GET

    def _file(self, file):
        status = file.stat()
        size = status.st_size
        headers = {"ETag": _etag(file), "Last-Modified": formatdate(status.st_mtime, usegmt=True)}
        span = re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))
        if not span or not self.server.ranges:
            return self._send(200, file.read_bytes(), headers)
        start = int(span[1]) if span[1] else max(0, size - int(span[2]))
        stop = min(size, int(span[2]) + 1) if span[1] and span[2] else size
        if start >= size:
            return self._send(416, b"", {"Content-Range": f"bytes */{size}"})
        with file.open("rb") as stream:
            stream.seek(start)
            headers["Content-Range"] = f"bytes {start}-{stop - 1}/{size}"
            self._send(206, stream.read(stop - start), headers)

    def _error(self, status):
        code = _S3_CODES.get(status, status)
        self._send(status, f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode())

    def _send(self, status, body, headers=()):
        self.send_response(status)
        for name, value in {**dict(headers), "Content-Length": len(body)}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.close_connection |= self.fault == "cut short"
        if self.command != "HEAD":
            self.wfile.write(body[: len(body) // 2] if self.fault == "cut short" else body)


def _etag(file):
    return f'"{file.stat().st_mtime_ns:x}"'


def _listing(folder, query):
    prefix, names = query.get("prefix", ""), set()
    for file in (folder / prefix.rpartition("/")[0]).rglob("*"):
        if file.is_file() and (key := file.relative_to(folder).as_posix()).startswith(prefix):
            head, slash, _ = key[len(prefix) :].partition("/")
            names.add(prefix + head + slash if query.get("delimiter") else key)
    names = sorted(names)
    names = names[bisect.bisect(names, query.get("continuation-token", "")) :]
    page = names[: int(query.get("max-keys", 50))]  # short pages, so that listings have several
    parts = [f"<KeyCount>{len(page)}</KeyCount>"]
    for name in page:
        if name.endswith("/"):
            parts.append(f"<CommonPrefixes><Prefix>{escape(name)}</Prefix></CommonPrefixes>")
        else:
            size, etag = (folder / name).stat().st_size, _etag(folder / name)
            parts.append(
                f"<Contents><Key>{escape(name)}</Key><Size>{size}</Size><ETag>{etag}</ETag>"
                "<LastModified>2020-01-01T00:00:00Z</LastModified></Contents>"
            )
    parts.append(f"<IsTruncated>{str(page != names).lower()}</IsTruncated>")
    if page != names:
        parts.append(f"<NextContinuationToken>{escape(page[-1])}</NextContinuationToken>")
    return f"<ListBucketResult>{''.join(parts)}</ListBucketResult>"
