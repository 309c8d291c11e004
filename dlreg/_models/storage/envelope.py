"""An encoded state as bytes with a checksum.

The bytes are a pickle of (format, state), which holds only builtins, and then its SHA-256 digest in
hexadecimal.

The byte of pickle's STOP opcode is escaped. If the length in the enclosing pickle were damaged, the
rest would be read as opcodes, and a STOP among them would end the load without an error.
"""

from __future__ import annotations

import hashlib
import io
import pickle
import struct
from typing import Any, NoReturn

_DIGEST_LENGTH = 64
_ESCAPES = (b"\xfe", b"\xfe\x00"), (pickle.STOP, b"\xfe\x01")


class _BuiltinsOnly(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> NoReturn:
        raise pickle.UnpicklingError(f"A stored state cannot refer to {module}.{name}.")


def _digest(content: bytes | memoryview) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def pack(version: int, state: Any) -> bytes:
    """Serialise an encoded state, and append the checksum."""
    content = pickle.dumps((version, state), protocol=4)
    for plain, escaped in _ESCAPES:
        content = content.replace(plain, escaped)
    return content + _digest(content)


def unpack(version: int, packed: Any) -> Any:
    """Invert `pack`, if neither the bytes nor the version have changed."""
    if isinstance(packed, bytes) and packed[-_DIGEST_LENGTH:] == _digest(
        memoryview(packed)[:-_DIGEST_LENGTH]
    ):
        for plain, escaped in reversed(_ESCAPES):
            packed = packed.replace(escaped, plain)
        packed_version, state = _BuiltinsOnly(io.BytesIO(packed)).load()
        if packed_version == version:
            return state
    raise ValueError(
        "The stored model is damaged: its content does not match its checksum. Use another copy "
        "of the file, or fit the model again."
    )


def as_pickle(version: int, packed: bytes) -> list[bytes]:
    """Give the pieces of a pickle that calls ``dlreg.restore(version, packed)``.

    The pickle module would add a protocol number, frames and memos. A change in those goes
    unnoticed, whereas here every byte matters.
    """
    call = pickle.GLOBAL + b"dlreg\nrestore\n" + pickle.BININT1 + bytes([version])
    length = pickle.BINBYTES8 + struct.pack("<Q", len(packed))
    # MEMOIZE puts STOP three bytes past the end, where no flipped bit of the length can land.
    return [call + length, packed, pickle.MEMOIZE + pickle.TUPLE2 + pickle.REDUCE + pickle.STOP]
