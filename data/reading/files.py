"""Files of each format, alone or in folders, told apart by content and held to a size limit."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError, listing
from .grid import STORED, Grid, check_shape
from .options import Options
from .text import read_text

MAX_BYTES = 500_000_000
_SUFFIXES = ".csv .tsv .txt .prn .dat .xls .xlsx .xlsm .parquet .gz .zip"
_ZIP = b"PK\x03\x04"
_OLE = b"\xd0\xcf\x11\xe0"
_PARQUET = b"PAR1"
_UNREADABLE = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


def files_at(path: Path, options: Options) -> Iterator[tuple[Path, bytes]]:
    """The path and unpacked content of a file, or of each one in a folder or an archive."""
    if not path.is_dir():
        yield from _unpacked(path, partial(_content, path), options)
        return
    for name in _data_files(path, [entry.name for entry in path.iterdir()], options):
        yield from _unpacked(path / name, partial(_content, path / name), options)


def is_data_file(path: Path) -> bool:
    """Whether a file of this name is read with its folder."""
    notes = path.stem.lower() in ("readme", "license", "licence")
    return path.suffix.lower() in _SUFFIXES.split() and not notes


def _data_files(path: Path, names: list[str], options: Options) -> list[str]:
    hidden = (".", "~$", "__MACOSX", "Thumbs.db", "desktop.ini")
    names = sorted(n for n in names if not any(part.startswith(hidden) for part in Path(n).parts))
    others = [name for name in names if not is_data_file(Path(name))]
    if len(others) == len(names):
        found = f"only {listing(others)}" if others else "nothing"
        raise InputError(f"{path}: The folder or archive holds {found}. Pass CSV or xlsx files.")
    if others:
        options.notes.append(f"{path.name}: Left out, as they are no tables: {listing(others)}.")
    return [name for name in names if is_data_file(Path(name))]


def _content(path: Path) -> bytes:
    _check_size(path.stat().st_size, "holds")
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    _check_size(len(data), "holds")  # a pipe states no size
    return data


def _unpacked(
    path: Path, read: Callable[[], bytes], options: Options, packed: bool = False
) -> Iterator[tuple[Path, bytes]]:
    try:
        data = read()
        if data.startswith(b"\x1f\x8b"):
            with gzip.open(io.BytesIO(data)) as stream:
                data = stream.read(MAX_BYTES + 1)
            _check_size(len(data), "unpacks to")
        archive = _archive(data) if data.startswith(_ZIP) else None
    except FileNotFoundError:
        raise InputError(f"{path}: There is no such file. Check the path.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except _UNREADABLE as error:
        raise InputError(f"{path}: The file cannot be read ({error}). Get a fresh copy.") from None
    if archive is None or "[Content_Types].xml" in archive.namelist():
        yield path, data
        return
    if packed:
        raise InputError(f"{path}: This is an archive within an archive. Unpack the outer one.")
    names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
    if len(names) == 1:  # it goes by the name of the archive
        yield from _unpacked(path, partial(archive.read, names[0]), options, packed=True)
        return
    for name in _data_files(path, [name for name in names if not name.endswith("/")], options):
        yield from _unpacked(path / name, partial(archive.read, name), options, packed=True)


def read_sheets(data: bytes, options: Options) -> dict[str, Grid]:
    """The grids of a file by sheet name, which is "" where it has no sheets."""
    if not data or data.isspace():
        raise InputError("The file is empty. Export it again.")
    if data.startswith(b"%PDF"):
        raise InputError("This is a PDF, which is not read. Download the table as CSV or xlsx.")
    if not data.startswith((_ZIP, _OLE, _PARQUET)):
        return read_text(data, options)
    from .workbook import read_xls, read_xlsx

    try:
        if data.startswith(_ZIP):
            return read_xlsx(_archive(data), options.sheet)
        return read_xls(data, options.sheet) if data.startswith(_OLE) else {"": _parquet(data)}
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the libraries raise a dozen kinds for a damaged file
        raise InputError(
            f"The file is damaged or encrypted, or is no workbook or Parquet file ({error}). "
            "Save it again, without a password."
        ) from error


def _check_size(size: int, verb: str) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"The file {verb} more than the limit of {MAX_BYTES / 1e6:g} MB. "
            "Save only the series and dates that you need."
        )


def _archive(data: bytes) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(data))
    # zipfile never gives more of a member than its stated size.
    _check_size(sum(member.file_size for member in archive.infolist()), "unpacks to")
    return archive


def _parquet(data: bytes) -> Grid:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(io.BytesIO(data))
    about = file.metadata
    check_shape(about.num_rows, about.num_columns)
    groups = (about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    _check_size(sum(groups), "unpacks to")
    frame = file.read().to_pandas()
    if not isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index(names=[n or "" for n in frame.index.names], allow_duplicates=True)
    columns = []
    for name, values in frame.items():
        header = [str(part).strip() for part in (name if isinstance(name, tuple) else [name])]
        columns.append(pa.concat_arrays([pa.array(header, pa.string()), _texts(values)]))
    return Grid(columns, np.full(len(frame) + frame.columns.nlevels, len(columns)))


def _texts(values: pd.Series) -> pa.Array:
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_localize(None)
    elif isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.end_time.dt.normalize()
    stored = pa.table({"": values}).column(0).combine_chunks()
    texts = stored.cast(pa.string()).fill_null("")
    if pa.types.is_floating(stored.type) or pa.types.is_decimal(stored.type):
        suffix = pc.if_else(pc.match_substring_regex(texts, r"\.\d+$"), STORED, "")
        return pc.binary_join_element_wise(texts, suffix, "")
    return pc.utf8_trim_whitespace(texts)
