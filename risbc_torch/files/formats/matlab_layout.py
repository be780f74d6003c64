"""A check of the tags in a MATLAB v5 variable, before SciPy reads it.

SciPy trusts them: it allocates whatever a nested cell declares, and a wrong type code ends the
process with a segmentation fault.
"""

import math
import struct

_MATRIX = 14
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX_FLAG = 0x800


def check_matrix(body: memoryview, order: str) -> None:
    """Raise `ValueError` unless the array's content is what its class and shape call for."""
    if not body:
        return
    elements = _elements(body, order)
    flags = struct.unpack_from(f"{order}I", elements[0][1])[0]
    kind, parts = flags & 0xFF, 2 if flags & _COMPLEX_FLAG else 1
    children = 1
    if kind in (_CELL, _STRUCT, _OBJECT):
        dimensions = elements[1][1]
        children = math.prod(struct.unpack(f"{order}{len(dimensions) // 4}I", dimensions))
        leading = {_CELL: 3, _STRUCT: 5, _OBJECT: 6}[kind]
        if kind != _CELL:
            name_length = struct.unpack(f"{order}I", elements[leading - 2][1])[0]
            children *= len(elements[leading - 1][1]) // max(name_length, 1)
    elif kind in (_FUNCTION, _OPAQUE):
        leading = 3 if kind == _FUNCTION else 4
    else:
        leading, children = {_CHAR: 4, _SPARSE: 5 + parts}.get(kind, 3 + parts), 0
    if len(elements) != leading + children or any(
        code not in (_DATA_TYPES if place < leading else {_MATRIX})
        for place, (code, _) in enumerate(elements)
    ):
        raise ValueError("an array's content does not match its header")
    for _, child in elements[leading:]:
        check_matrix(child, order)


def _elements(body: memoryview, order: str) -> list[tuple[int, memoryview]]:
    """The type code and the data of each element."""
    found, start = [], 0
    while start < len(body):
        code, count = struct.unpack_from(f"{order}II", body, start)
        if code >> 16:
            # Up to four bytes of data share the eight bytes of the tag.
            found.append((code & 0xFFFF, body[start + 4 : start + 4 + (code >> 16)]))
            count = 0
        elif not code or start + 8 + count > len(body):
            raise ValueError("an array's parts do not fit its declared size")
        else:
            found.append((code, body[start + 8 : start + 8 + count]))
        start += 8 + count + -count % 8
    return found
