"""Connections to a cluster, and retries across its nodes."""

import os
import time
from typing import Any, Callable, TypeVar

from mrpd import Admin, ttypes
from thrift.protocol import TBinaryProtocol, TMultiplexedProtocol
from thrift.transport import TSocket, TTransport

T = TypeVar("T")


class Service:
    """One of the IDL's services, on whichever node answers. By default the nodes are those of MRPD_ADDR."""

    def __init__(self, module: Any, addrs: list[str] | None = None) -> None:
        self.module = module
        self.addrs = list(addrs or os.environ.get("MRPD_ADDR", "127.0.0.1:7201").split(","))
        self.socket: Any = None
        self.client: Any = None
        self.cluster_id: str | None = None

    def call(self, attempt: Callable[[Any], T]) -> T:
        """Repeats attempt until a node answers, so it must be safe to repeat."""
        deadline = time.monotonic() + 30
        while True:
            try:
                return attempt(self.client or self._connect())
            except (OSError, TTransport.TTransportException, ttypes.Unavailable, ttypes.Overloaded, ttypes.WrongNode):
                if time.monotonic() > deadline:
                    raise
                self.move_on()
                time.sleep(0.1)

    def move_on(self) -> None:
        """Leaves this node for the next."""
        if self.socket:
            self.socket.close()
        self.client = None
        self.addrs.append(self.addrs.pop(0))

    def _connect(self) -> Any:
        host, port = self.addrs[0].rsplit(":", 1)
        self.socket = TSocket.TSocket(host, int(port))
        self.socket.setTimeout(10_000)
        transport = TTransport.TFramedTransport(self.socket)
        transport.open()
        protocol = TBinaryProtocol.TBinaryProtocol(transport)
        # A node of another cluster than the first one's raises InvalidRequest here.
        admin = Admin.Client(TMultiplexedProtocol.TMultiplexedProtocol(protocol, "Admin"))
        self.cluster_id = admin.ping(ttypes.PingRequest(cluster_id=self.cluster_id)).cluster_id or self.cluster_id
        name = self.module.__name__.removeprefix("mrpd.")
        self.client = self.module.Client(TMultiplexedProtocol.TMultiplexedProtocol(protocol, name))
        return self.client


def first_request(service: Service) -> ttypes.RequestId:
    """A write with an id runs once. A session's next write has number 2 and acked 1."""
    session = service.call(lambda c: c.openSession(ttypes.OpenSessionRequest())).session
    return ttypes.RequestId(session=session, number=1, acked=0)


def snapshot(store: Service, prefix: bytes) -> tuple[list[ttypes.StoreEntry], int]:
    """Returns the entries under a prefix, all as of one revision, and that revision."""
    entries: list[ttypes.StoreEntry] = []
    scan = ttypes.ScanRequest(prefix=prefix)
    while True:
        page = store.call(lambda c: c.scan(scan))
        entries += page.entries
        if not page.next_key:
            return entries, page.revision
        scan.from_key, scan.revision = page.next_key, page.revision
