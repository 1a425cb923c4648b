"""The plain values in a pickle, which is only scanned and never run."""

import pickletools
from typing import Any

_LITERALS = {"UNICODE", "STRING", "INT", "LONG", "FLOAT", "NONE"}
_TEXTS = {"SHORT_BINUNICODE", "BINUNICODE"}
_STRUCTURE = {"MARK", "APPEND", "APPENDS", "FRAME", "TUPLE", "BUILD", "STOP"}


def scan_literals(pickled: Any) -> list[Any]:
    """List the words and numbers in a pickle of protocol 0, as in PyTables' attributes."""
    literals: list[Any] = []
    memo: dict[Any, Any] = {}
    last = ""
    for opcode, value, _ in pickletools.genops(bytes(pickled)):
        if opcode.name in _LITERALS or (opcode.name == "GET" and value in memo):
            literals.append(memo[value] if opcode.name == "GET" else value)
        elif opcode.name == "PUT" and last in _LITERALS:
            memo[value] = literals[-1]
        last = opcode.name
    return literals


def scan_texts(pickled: Any) -> list[str] | None:
    """List the items of a pickled array of text in C order, or give None if it holds other things.

    An item that is missing is empty.
    """
    items: list[str] = []
    memo: list[str | None] = []
    text = None  # what the last opcode has put on the stack
    is_within = False  # the list of items, which follows the array's shape and type
    opcodes: Any = pickletools.genops(bytes(pickled))
    for opcode, value, _ in opcodes:
        if opcode.name == "MEMOIZE":
            memo.append(text)
            continue
        if opcode.name in ("BINGET", "LONG_BINGET") and value < len(memo):
            text = memo[value]
        elif opcode.name == "NONE" or (opcode.name == "BINFLOAT" and value != value):
            text = ""
        else:
            text = value if opcode.name in _TEXTS else None
        if is_within and opcode.name not in _STRUCTURE:
            if text is None:
                return None
            items.append(text)
        is_within |= opcode.name == "EMPTY_LIST"
    return items
