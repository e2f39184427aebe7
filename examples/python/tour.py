"""Multicast, cursors, safe retries, the store and the log. Usage: tour.py [HOST:PORT...]"""

import sys
import uuid

from cluster import Service, first_request
from mrpd import Log, Multicast, Store, ttypes


def multicast(groups: Service) -> None:
    start = groups.call(lambda c: c.endCursor(ttypes.EndCursorRequest(groups=[1]))).cursor

    # A sender's name and number make a retry safe, on any node.
    batch = ttypes.MulticastRequest(group=1, messages=[b"one", b"two", b"three"], sender=str(uuid.uuid4()), number=1)
    for attempt in ("multicast", "retry"):
        sent = groups.call(lambda c: c.multicast(batch))
        print(f"{attempt}: seq {sent.seq}, duplicate {str(sent.duplicate).lower()}")
        groups.move_on()  # as if the answer had been lost

    # Save a cursor with the work that it covers. Any node goes on from it.
    end = groups.call(lambda c: c.endCursor(ttypes.EndCursorRequest(groups=[1]))).cursor
    request = ttypes.DeliverRequest(groups=[1], cursor=start, until_cursor=end, max_messages=2, wait_ms=1000)
    while True:
        page = groups.call(lambda c: c.deliver(request))
        for message in page.messages:
            print(f"delivered: seq {message.seq}, {message.data.decode(errors='replace')}")
        if page.done:
            return
        request.cursor = page.cursor
        groups.move_on()


def store(keys: Service) -> None:
    put = ttypes.StoreWriteRequest(key=b"colour", value=b"blue", id=first_request(keys))
    for attempt in ("put", "retry"):
        print(f"{attempt}: version {keys.call(lambda c: c.put(put)).version}")
        keys.move_on()
    print("read:", keys.call(lambda c: c.read(ttypes.StoreReadRequest(key=b"colour"))).value.decode())
    try:
        keys.call(lambda c: c.read(ttypes.StoreReadRequest(key=b"no such key")))
    except ttypes.Refused as refusal:
        if refusal.reason != ttypes.Reason.NOT_FOUND:
            raise
        print("read: not found")


def log(logs: Service) -> None:
    append = ttypes.AppendRequest(logs=["orders", "audit"], value=b"order 7", id=first_request(logs))
    for attempt in ("append", "retry"):
        positions = logs.call(lambda c: c.append(append)).positions
        print(f"{attempt}: positions {positions}")
        logs.move_on()
    entry = logs.call(lambda c: c.read(ttypes.LogReadRequest(log="audit", position=positions[1])))
    print("read:", entry.value.decode())


if __name__ == "__main__":
    nodes = sys.argv[1:] or ["127.0.0.1:7201", "127.0.0.1:7202", "127.0.0.1:7203"]
    multicast(Service(Multicast, nodes))
    store(Service(Store, nodes))
    log(Service(Log, nodes))
