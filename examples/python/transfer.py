"""Moves an amount from one key to another, if the first has enough. Exits with 3 if it has not."""

import argparse
import sys

from cluster import Service, first_request
from mrpd import Store, ttypes


def transfer(store: Service, payer: bytes, payee: bytes, amount: int) -> tuple[bool, int]:
    """Returns whether it was made, and the payer's balance afterwards."""
    txn = ttypes.TxnRequest(
        conditions=[ttypes.TxnCondition(test=ttypes.TxnTest.AT_LEAST, key=payer, number=amount)],
        ops=[ttypes.TxnOp(kind=ttypes.TxnKind.ADD, key=payee, delta=amount),
             ttypes.TxnOp(kind=ttypes.TxnKind.ADD, key=payer, delta=-amount)],
        else_ops=[ttypes.TxnOp(kind=ttypes.TxnKind.READ, key=payer)],
        all_or_nothing=True,
        id=first_request(store))  # so that a retry does not pay twice
    answer = store.call(lambda c: c.txn(txn))
    return answer.false_condition is None, int(answer.outcomes[-1].value or 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("payer")
    parser.add_argument("payee")
    parser.add_argument("amount", type=int)
    args = parser.parse_args()
    if args.amount <= 0:
        parser.error("the amount must be above 0")
    made, balance = transfer(Service(Store), args.payer.encode(), args.payee.encode(), args.amount)
    print(f"{'done' if made else 'declined'}: {args.payer} has {balance}")
    sys.exit(0 if made else 3)
