#!/usr/bin/env python3
"""A ledger in which entering a payment and approving one are different duties.

It knows nothing of users or roles. It asks for application rights, and the policy says who holds them.

    ledger.py enter AMOUNT
    ledger.py approve NUMBER
    ledger.py list
"""

import json
import sys
from pathlib import Path

import osrsandbox

BOOK = Path("ledger.json")


def main(words: list[str]) -> int:
    payments = json.loads(BOOK.read_text()) if BOOK.exists() else []
    match words:
        case ["list"]:
            for number, payment in enumerate(payments, 1):
                print(number, payment["amount"], "approved" if payment["approved"] else "waiting")
            return 0
        case ["enter", amount] if amount.isdecimal():
            require("ledger.enter")
            payments.append({"amount": int(amount), "approved": False})
            print(f"entered payment {len(payments)}")
        case ["approve", number] if number.isdecimal() and 1 <= int(number) <= len(payments):
            require("ledger.approve")
            payments[int(number) - 1]["approved"] = True
            print(f"approved payment {number}")
        case _:
            print("usage: ledger.py enter AMOUNT | approve NUMBER | list", file=sys.stderr)
            return 2
    BOOK.write_text(json.dumps(payments))
    return 0


def require(right: str) -> None:
    try:
        held = osrsandbox.check_app_right(right)
    except osrsandbox.NotInSandbox as error:
        sys.exit(f"ledger: {error}")
    if not held:
        sys.exit(f"ledger: no active role has the right {right}")


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
