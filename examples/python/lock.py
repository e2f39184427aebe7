"""Writes the next invoice number under a lock, which `mrpd store lock` and the Go client respect too."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from cluster import Service, first_request, snapshot
from mrpd import Store, ttypes

TTL_MS = 10_000


def renew(lease: int, released: threading.Event) -> None:
    store = Service(Store)  # a connection serves one thread
    with suppress(ttypes.Refused):  # the lease has ended, so guarded writes now fail
        while not released.wait(TTL_MS / 4 / 1000):
            store.call(lambda c: c.renewLease(ttypes.LeaseRequest(lease=lease)))


def contender_key(name: bytes, lease: int) -> bytes:
    return b"%s/%x" % (name, lease)


def await_turn(store: Service, name: bytes, fence: int) -> None:
    """Of the contenders' keys, the one that was created first holds the lock."""
    while True:
        entries, revision = snapshot(store, name + b"/")
        contenders = [e for e in entries if e.lease and e.key == contender_key(name, e.lease)]
        if not any(e.revision == fence for e in contenders):
            raise RuntimeError("the lease ended while waiting for the lock")
        ahead = [e for e in contenders if e.create_revision < fence]
        if not ahead:
            return
        previous = max(ahead, key=lambda e: e.create_revision)
        watch = ttypes.WatchRequest(key=previous.key, from_revision=revision + 1, wait_ms=5000)
        with suppress(ttypes.Refused):  # history has been compacted: look again
            store.call(lambda c: c.watch(watch))


@contextmanager
def hold(store: Service, name: bytes) -> Iterator[ttypes.TxnCondition]:
    """Waits for the lock, and gives a condition that is true only while it is held."""
    grant = ttypes.GrantLeaseRequest(ttl_ms=TTL_MS, id=first_request(store))
    lease = store.call(lambda c: c.grantLease(grant)).lease
    released = threading.Event()
    threading.Thread(target=renew, args=(lease, released), daemon=True).start()
    try:
        put = ttypes.StoreWriteRequest(key=contender_key(name, lease), value=b"", lease=lease, id=first_request(store))
        fence = store.call(lambda c: c.put(put)).revision
        await_turn(store, name, fence)
        yield ttypes.TxnCondition(test=ttypes.TxnTest.REVISION_IS, key=put.key, revision=fence)
    finally:
        released.set()
        with suppress(ttypes.Refused):  # it has ended already
            store.call(lambda c: c.revokeLease(ttypes.RevokeLeaseRequest(lease=lease)))


def next_invoice(store: Service) -> None:
    with hold(store, b"invoicing") as held:
        number = int(store.call(lambda c: c.read(ttypes.StoreReadRequest(key=b"invoice"))).value) + 1
        put = ttypes.TxnOp(kind=ttypes.TxnKind.PUT, key=b"invoice", value=b"%d" % number)
        txn = ttypes.TxnRequest(conditions=[held], ops=[put], id=first_request(store))
        store.call(lambda c: c.txn(txn))  # raises Refused if the lock has been lost
        print("invoice", number, flush=True)


if __name__ == "__main__":
    next_invoice(Service(Store))
