"""Adds each message's amount to the key SUBSCRIBER/total, once, going on where the subscriber left off."""

import argparse
import json

from cluster import Service, first_request
from mrpd import Multicast, Store, ttypes


def charge(store: Service, name: str, message: ttypes.Delivery) -> None:
    """The seq is stored with the effect, so a message that comes again changes nothing."""
    last, total = f"{name}/seq".encode(), f"{name}/total".encode()
    txn = ttypes.TxnRequest(
        conditions=[ttypes.TxnCondition(test=ttypes.TxnTest.AT_MOST, key=last, number=message.seq - 1)],
        ops=[ttypes.TxnOp(kind=ttypes.TxnKind.PUT, key=last, value=b"%d" % message.seq),
             ttypes.TxnOp(kind=ttypes.TxnKind.ADD, key=total, delta=json.loads(message.data)["amount"])],
        else_ops=[ttypes.TxnOp(kind=ttypes.TxnKind.READ, key=total)],
        all_or_nothing=True,
        id=first_request(store))
    answer = store.call(lambda c: c.txn(txn))
    print(f"seq {message.seq}: total {answer.outcomes[-1].value.decode()}", flush=True)


def consume(name: str, group: int, follow: bool) -> None:
    """Raises Trimmed if retention has dropped messages that the subscriber had not had."""
    groups, store = Service(Multicast), Service(Store)
    request = ttypes.DeliverRequest(groups=[group], subscriber=name, max_messages=100, wait_ms=5000)
    if not follow:
        request.until_cursor = groups.call(lambda c: c.endCursor(ttypes.EndCursorRequest(groups=[group]))).cursor
    while True:
        page = groups.call(lambda c: c.deliver(request))
        for message in page.messages:
            charge(store, name, message)
        if page.messages:  # acknowledge only after the work
            done = ttypes.AcknowledgeRequest(subscriber=name, groups=[group], cursor=page.cursor)
            groups.call(lambda c: c.acknowledge(done))
        if page.done:
            return
        request.cursor = page.cursor


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("subscriber")
    parser.add_argument("group", type=int)
    parser.add_argument("--follow", action="store_true", help="wait for new messages")
    args = parser.parse_args()
    consume(args.subscriber, args.group, args.follow)
