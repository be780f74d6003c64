"""A check of the tags in a MATLAB v5 variable, before SciPy reads it.

SciPy trusts them: it allocates whatever a nested cell declares, and a wrong type code ends the
process with a segmentation fault. The check steps through the elements as SciPy does, by what each
array's class calls for and not by the length that the array declares. Octave declares four bytes
too many for some character matrices.
"""

import math
import struct

_MATRIX = 14
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX_FLAG = 0x800
# Blank text, and structs with no field, have entries that take no bytes.
_EMPTY_ENTRIES = 2**20
_MISMATCH = "an array's content does not match its header"


def check_matrix(content: memoryview, order: str, start: int = 0) -> int:
    """Where the array at `start` ends; `ValueError` unless it holds what its header calls for."""
    (flags,), start = _elements(content, order, start, 1)
    if len(flags) != 8:
        raise ValueError(_MISMATCH)
    word = struct.unpack_from(f"{order}I", flags)[0]
    kind, parts = word & 0xFF, 2 if word & _COMPLEX_FLAG else 1
    leading = {_CELL: 2, _STRUCT: 4, _OBJECT: 5, _FUNCTION: 2, _OPAQUE: 3, _CHAR: 3}
    count = leading.get(kind, (4 if kind == _SPARSE else 2) + parts)
    elements, start = _elements(content, order, start, count)
    children = int(kind in (_FUNCTION, _OPAQUE))
    if kind != _OPAQUE:
        shape = struct.unpack(f"{order}{len(elements[0]) // 4}I", elements[0])
        if not shape or (kind != _SPARSE and math.prod(shape) > len(content) + _EMPTY_ENTRIES):
            raise ValueError(_MISMATCH)
        children = math.prod(shape) if kind in (_CELL, _STRUCT, _OBJECT) else children
    if kind in (_STRUCT, _OBJECT):
        children *= len(elements[-1]) // max(struct.unpack(f"{order}I", elements[-2])[0], 1)
    for _ in range(children):
        code, length = _tag(content, order, start)
        if code != _MATRIX:
            raise ValueError(_MISMATCH)
        start = check_matrix(content, order, start + 8) if length else start + 8
    return start


def object_name(content: memoryview, order: str) -> tuple[str, str]:
    """The name and the type, in words, of a variable that is an object such as a table."""
    _, name, _, kind = (bytes(each).decode("latin1") for each in _elements(content, order, 0, 4)[0])
    return name, f"a MATLAB object ({kind})"


def _tag(content: memoryview, order: str, start: int) -> tuple[int, int]:
    if start + 8 > len(content):
        raise ValueError(_MISMATCH)
    return struct.unpack_from(f"{order}II", content, start)


def _elements(
    content: memoryview, order: str, start: int, count: int
) -> tuple[list[memoryview], int]:
    """The data of the next `count` elements, none of them an array, and where they end."""
    found = []
    for _ in range(count):
        code, length = _tag(content, order, start)
        first, start = start + 8, start + 8 + length + -length % 8
        if code >> 16:
            # Up to four bytes of data share the eight bytes of the tag.
            code, length, first, start = code & 0xFFFF, code >> 16, first - 4, first
        if code not in _DATA_TYPES or first + length > min(start, len(content)):
            raise ValueError(_MISMATCH)
        found.append(content[first : first + length])
    return found, start
