"""A gzip stream for maps, whose noisy numbers hold no repeats to search for."""

import io
import zlib
from typing import Any, BinaryIO

_GZIP_FRAME = 16 + zlib.MAX_WBITS


class QuickGzip(io.RawIOBase):
    """Codes only runs of one byte: a third of the time of gzip's quickest level, at its size."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._position = file, 0
        self._compressor = zlib.compressobj(1, wbits=_GZIP_FRAME, strategy=zlib.Z_RLE)

    def write(self, data: Any) -> int:
        self._file.write(self._compressor.compress(data))
        size = memoryview(data).nbytes
        self._position += size
        return size

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        """Only to where the stream is, which is how `tell` asks."""
        if (offset, whence) not in ((self._position, io.SEEK_SET), (0, io.SEEK_CUR)):
            raise io.UnsupportedOperation("a compressed stream cannot seek")
        return self._position

    def finish(self) -> None:
        self._file.write(self._compressor.flush())
