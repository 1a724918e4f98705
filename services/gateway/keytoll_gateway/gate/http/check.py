"""/gate/check: the gate's decision, for someone else's proxy or code."""

import re

from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import Problem, RawHeaders
from keytoll_gateway.gate.http.call import Call
from keytoll_gateway.gate.http.header_bytes import date_line

PATH = b"/gate/check"

# Never absent or empty: some proxies would then pass on the client's own header.
_ANONYMOUS = (
    b"x-keytoll-account: -\r\nx-keytoll-key-id: -\r\nx-keytoll-scopes: []\r\n"
    b"x-keytoll-tier: -\r\nx-keytoll-entitlements: {}\r\n"
)
# The answer is to one call, and a cache that kept it would let others in uncounted.
_PASSED = b"content-length: 0\r\ncache-control: no-store\r\n"
_ORIGIN = re.compile(rb"^https?://[^/]*/?", re.IGNORECASE)


class Check(Call):
    __slots__ = ()

    def start(self) -> None:
        fields = self.request.fields
        if b"x-forwarded-method" in fields:
            self.method = fields[b"x-forwarded-method"].upper() or self.method
        target = fields.get(b"x-forwarded-uri")
        try:
            if target:
                self.path, mark, query = target.partition(b"?")
                self.query = mark + query
                if not self.path.startswith(b"/"):
                    self.path = _path_of_url(self.path)
            else:
                # Envoy sends no X-Forwarded-Uri: it appends the path, and keeps the method.
                self.path = self.path[len(PATH) :] or b"/"
            self.route = self.context.routes.find(self.method, self.path)
        except Problem as problem:
            self.fail(problem)
            return
        self.admit(instant=True)  # a check sees neither the answer nor its end

    def proceed(self) -> None:
        admitted = self.admitted
        if admitted is None:
            lines = _ANONYMOUS
        else:
            lines = admitted.identity_headers + admitted.limit_headers
            admitted.keep()
        self.begin_answer(200, b"".join((lines, self.request_id_line, _PASSED, date_line())))
        self.write(b"", last=True)
        self.finish()

    def render(self, problem: Problem) -> tuple[int, RawHeaders, bytes]:
        status, headers, body = super().render(problem)
        if self.request.query != b"?refusal=headers":
            return status, headers, body
        # nginx's auth_request understands only 401 and 403, and drops the body. It keeps headers.
        headers = [
            *(header for header in headers if not header[0].startswith(b"content-")),
            (b"x-keytoll-status", b"%d" % status),
            (b"x-keytoll-problem", body),
            (b"content-length", b"0"),
        ]
        return 403, headers, b""


def _path_of_url(url: bytes) -> bytes:
    if not _ORIGIN.match(url):
        raise Problem(ErrorCode.BAD_REQUEST, "X-Forwarded-Uri must be a path or a URL.")
    return _ORIGIN.sub(b"/", url)
