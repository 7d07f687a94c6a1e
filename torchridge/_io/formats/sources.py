"""Opening a file by what it holds, whatever its name."""

import bz2
import contextlib
import gzip
import lzma
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchridge._errors import InputError
from torchridge._io.formats import binary
from torchridge._io.formats.archives import zipped
from torchridge._io.formats.gadget import byte_order, gadget
from torchridge._io.formats.hdf5 import hdf5, is_hdf5
from torchridge._io.formats.raw import RawTable
from torchridge._io.formats.text import text_file
from torchridge._options import ReadOptions

_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_DAMAGE = (OSError, ValueError, EOFError, KeyError, TypeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[Path]:
    """The file, unpacked if need be. Whatever goes wrong within becomes one line that names it."""
    from astropy.io.fits import VerifyError

    try:
        with path.open("rb") as file:
            # A pipe can be read only once, so it is copied without being looked at first.
            start = file.read(8) if path.is_file() else b""
            opener = next((opener for magic, opener in _PACKERS.items() if start.startswith(magic)), None)
            if path.is_file() and opener is None:
                yield path
                return
            with tempfile.TemporaryDirectory(prefix="torchridge-") as folder:
                with (
                    opener(path) if opener else file as packed,
                    (plain := Path(folder) / "unpacked").open("wb") as target,
                ):
                    shutil.copyfileobj(packed, target)
                yield plain
    except InputError as error:
        raise type(error)(f"{path}: {error}") from error
    except (FileNotFoundError, IsADirectoryError, PermissionError, NotADirectoryError) as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from error
    except (*_DAMAGE, VerifyError) as error:
        reason = " ".join(str(error).split())[:120]
        raise InputError(f"{path}: the file is damaged or truncated ({reason}); download or write it again") from error


def open_table(path: Path, original: Path, options: ReadOptions) -> RawTable:
    """`path` is what `reading` gave for the `original`."""
    with path.open("rb") as file:
        start = file.read(2048)
    if start.startswith(b"SIMPLE  ="):
        return binary.fits_table(path, options.table)
    if is_hdf5(start):
        return hdf5(path, options)
    if start.lstrip(b"\xef\xbb\xbf \r\n\t").startswith(b"<"):
        if b"VOTABLE" not in start.upper() and not start.lstrip().startswith(b"<?xml"):
            raise InputError("it is a web page, not a catalogue; the download may have failed")
        return binary.votable(path, options.table)
    if start.startswith(b"PK\x03\x04"):
        return zipped(path, options)
    if start.startswith(b"#ASDF"):
        raise InputError(
            "it is an ASDF file, as of Abacus, whose columns are packed; load it with abacusutils, as "
            "CompaSOHaloCatalog(folder, fields=['x_L2com', 'N']).halos, and save that table as FITS"
        )
    if byte_order(start):
        return gadget(path, options)
    if options.table is not None:
        raise InputError("it holds only one table; leave out --table")
    if start.startswith(b"PAR1"):
        return binary.parquet(path)
    if start.startswith(b"\x93NUMPY"):
        return binary.numpy_file(path)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is a workbook in Excel's old format; save the sheet as .xlsx or CSV")
    return text_file(path, original, options)
