"""A plain HTTP client that sends exactly what it is given, and a reader of server-sent events."""

import json
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from http.client import HTTPConnection, HTTPMessage, HTTPResponse
from typing import Any


@dataclass
class Answer:
    status: int
    headers: HTTPMessage
    text: str

    @property
    def json(self) -> Any:
        assert self.headers.get_content_type() == "application/json"
        return json.loads(self.text)


@dataclass
class Event:
    kind: str  # "comment" for a heartbeat
    id: str | None = None
    data: Any = None


@dataclass
class Client:
    url: str
    headers: dict[str, str] = field(default_factory=dict)

    def connect(self) -> HTTPConnection:
        return HTTPConnection(self.url.removeprefix("http://"), timeout=60)

    def ask(self, method: str, path: str, body: Any = None, headers: dict | None = None) -> Answer:
        with closing(self.connect()) as connection:
            connection.request(method, path, body, self.headers | (headers or {}))
            response = connection.getresponse()
            endless = response.headers.get_content_type() == "text/event-stream"
            text = "" if endless else response.read().decode()
            return Answer(response.status, response.headers, text)

    def get(self, path: str, headers: dict | None = None) -> Answer:
        return self.ask("GET", path, headers=headers)

    @contextmanager
    def events(self, last_id: str | None = None) -> Iterator[Iterator[Event]]:
        headers = self.headers | ({"Last-Event-ID": last_id} if last_id else {})
        with closing(self.connect()) as connection:
            connection.request("GET", "/v1/links/events", headers=headers)
            with connection.getresponse() as response:
                assert response.status == 200
                yield _parse(response)


def _parse(response: HTTPResponse) -> Iterator[Event]:
    fields = {}
    for line in response:
        if line != b"\n":
            name, _, value = line.decode().removesuffix("\n").partition(": ")
            fields[name] = value
        elif "event" in fields:
            yield Event(fields["event"], fields["id"], json.loads(fields["data"]))
            fields = {}
        else:
            yield Event("comment")
