"""Uses a fresh `mrpd dev` through code generated from the IDL.

Usage: client.py WRITER_ADDR READER_ADDR, with the generated code on PYTHONPATH.
"""

import sys
from typing import Any, Callable

from mrpd import Admin, Multicast, ttypes
from thrift.protocol import TBinaryProtocol, TCompactProtocol, TMultiplexedProtocol
from thrift.transport import TSocket, TTransport
from uringpaxos import URingPaxos
from uringpaxos.ttypes import Value

WAIT_MS = 60_000

Message = tuple[int, int, bytes]  # group, seq, data


def expect(got: object, want: object) -> None:
    if got != want:
        raise AssertionError(f"got {got!r}, want {want!r}")


def expect_invalid(call: Callable[[], object], cause: str) -> None:
    try:
        call()
    except ttypes.InvalidRequest as error:
        if cause not in error.message:
            raise AssertionError(f"{error.message!r} does not name {cause!r}") from error
    else:
        raise AssertionError(f"no InvalidRequest for {cause!r}")


def connect(addr: str, transport_type: Any, protocol_type: Any) -> Any:
    host, port = addr.rsplit(":", 1)
    transport = transport_type(TSocket.TSocket(host, int(port)))
    transport.open()
    return protocol_type(transport)


def framed_binary(addr: str) -> Any:
    return connect(addr, TTransport.TFramedTransport, TBinaryProtocol.TBinaryProtocol)


def deliver_all(reader: Any, groups: list[int]) -> list[Message]:
    """Reads to the present end of the groups, two messages at a time."""
    end = reader.endCursor(ttypes.EndCursorRequest(groups=groups)).cursor
    messages: list[Message] = []
    cursor = ""
    while True:
        page = reader.deliver(ttypes.DeliverRequest(
            groups=groups, cursor=cursor, until_cursor=end, max_messages=2, wait_ms=WAIT_MS))
        messages += [(m.group, m.seq, m.data) for m in page.messages]
        cursor = page.cursor
        if page.done:
            return messages


def native(writer_addr: str, reader_addr: str) -> list[Message]:
    """Returns the merged order of what it has multicast."""
    multiplexed = TMultiplexedProtocol.TMultiplexedProtocol
    writer = Multicast.Client(multiplexed(framed_binary(writer_addr), "Multicast"))
    compact = connect(reader_addr, TTransport.TBufferedTransport, TCompactProtocol.TCompactProtocol)
    reader = Multicast.Client(multiplexed(compact, "Multicast"))
    expect(Admin.Client(multiplexed(compact, "Admin")).status(ttypes.StatusRequest()).node, 2)

    batch = ttypes.MulticastRequest(group=1, messages=[b"first", b"", b"\x00\xff"], sender="python", number=1)
    sent, resent = writer.multicast(batch), reader.multicast(batch)
    expect((sent.seq, sent.duplicate), (1, False))
    expect((resent.seq, resent.duplicate), (1, True))

    expect_invalid(lambda: writer.multicast(ttypes.MulticastRequest(group=99, messages=[b"x"])), "unknown group 99")
    expect_invalid(lambda: writer.multicast(ttypes.MulticastRequest(group=1, messages=[bytes(2**24 + 1)])), "limit")
    expect_invalid(lambda: reader.deliver(ttypes.DeliverRequest(groups=[1], cursor="nonsense")), "bad cursor")
    expect(writer.multicast(ttypes.MulticastRequest(group=2, messages=[b"second"])).seq, 1)

    merged = deliver_all(reader, [1, 2])
    expect([m for m in merged if m[0] == 1], [(1, 1, b"first"), (1, 2, b""), (1, 3, b"\x00\xff")])
    expect([m for m in merged if m[0] != 1], [(2, 1, b"second")])
    expect(deliver_all(writer, [1, 2]), merged)
    return merged


def uringpaxos(writer_addr: str, reader_addr: str, earlier: list[Message]) -> None:
    writer = URingPaxos.Client(framed_binary(writer_addr))
    reader = URingPaxos.Client(framed_binary(reader_addr))

    def take() -> Message:
        decision = reader.deliver(WAIT_MS)
        return decision.ring, decision.instance, decision.value.cmd

    expect([take() for _ in earlier], earlier)
    expect(writer.propose(Value(cmd=b"proposed")), 4)
    writer.nb_propose(Value(cmd=b"queued"))
    expect([take(), take()], [(1, 4, b"proposed"), (1, 5, b"queued")])
    reader.safe(1, 5)
    expect(reader.nb_deliver().value, None)
    expect(reader.deliver(1).value, None)


def main() -> None:
    writer_addr, reader_addr = sys.argv[1:]
    uringpaxos(writer_addr, reader_addr, native(writer_addr, reader_addr))


if __name__ == "__main__":
    main()
