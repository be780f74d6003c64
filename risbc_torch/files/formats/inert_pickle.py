"""A pickle as plain data: nothing that it names is imported or called."""

import io
import pickle
import pickletools
from collections.abc import Iterable
from typing import Any


class Pickled(dict[Any, Any]):
    """The record of an object that a pickle asks for. Its own items are those set on the object.

    Attributes:
        name: of the class or function that would have made it, with its module.
        arguments: what that would have been called with.
        state: what the object would then have been given.
    """

    name = "storage"
    arguments: tuple[Any, ...]
    state: Any = None

    def __new__(cls, *arguments: Any, **_: Any) -> "Pickled":
        made = super().__new__(cls)
        made.arguments = arguments
        return made

    def __init__(self, *_: Any, **__: Any) -> None:
        super().__init__()

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __hash__(self) -> int:  # type: ignore[override]
        return id(self)

    def __call__(self, *arguments: Any) -> "Pickled":
        return type(self)(*arguments)

    def extend(self, items: Iterable[Any]) -> None:
        """Take the items of a kind of list."""
        self.update(enumerate(items, len(self)))


class _Unpickler(pickle.Unpickler):
    def __init__(self, content: bytes) -> None:
        super().__init__(io.BytesIO(content), encoding="latin1")
        self.outside: list[Any] = []

    def find_class(self, module: str, name: str) -> type:
        return type("Pickled", (Pickled,), {"name": f"{module}.{name}"})

    def persistent_load(self, identity: Any) -> Pickled:
        self.outside.append(identity)
        return Pickled(*identity)


def read_pickle(stream: io.BytesIO) -> tuple[Any, list[Any]]:
    """The next pickle of the stream, and its references to data outside it.

    Every object that is no number, text or built-in container comes as a `Pickled`.
    """
    start = stream.tell()
    # The unpickler allocates whatever lengths and memo indices are declared: see first that they
    # are no larger than the pickle itself.
    for code, argument, place in pickletools.genops(stream):
        if code.name.endswith("PUT") and (argument or 0) > (place or 0) + 1:
            raise ValueError("its pickle refers to more objects than it has")
    unpickler = _Unpickler(stream.getvalue()[start : stream.tell()])
    return unpickler.load(), unpickler.outside
