"""Files of each format, told apart by content and refused past the size limit."""

import gzip
import io
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from .grid import STORED, Grid, check_shape
from .options import Options, listing
from .text import read_text

MAX_BYTES = 500_000_000


def read_sheets(path: Path, options: Options) -> dict[str, Grid]:
    """The grids of a file by sheet name, which is "" outside a workbook."""
    try:
        data = _unpacked(path)
    except FileNotFoundError:
        raise InputError("There is no such file. Check the path.") from None
    except IsADirectoryError:
        raise InputError("This is a folder. Pass the files in it, as a list.") from None
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"The file cannot be read ({error}). Get a fresh copy.") from None
    if not data.strip():
        raise InputError("The file is empty. Export it again.")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old .xls or an encrypted workbook. Save it as xlsx or CSV.")
    if not data.startswith((b"PK\x03\x04", b"PAR1")):
        return {"": read_text(data, options)}
    try:
        return {"": _parquet(data)} if data.startswith(b"PAR1") else _workbook(data, options)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the libraries raise a dozen kinds for a damaged file
        raise InputError(
            f"The file is damaged, or is not xlsx or Parquet ({error}). Save it again."
        ) from error


def _check_size(size: int, verb: str) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"The file {verb} more than the limit of {MAX_BYTES / 1e6:g} MB. "
            "Save only the series and dates that you need."
        )


def _unpacked(path: Path) -> bytes:
    _check_size(path.stat().st_size, "holds")
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    _check_size(len(data), "holds")  # a pipe states no size
    if data.startswith(b"\x1f\x8b"):
        with gzip.open(io.BytesIO(data)) as stream:
            data = stream.read(MAX_BYTES + 1)
        _check_size(len(data), "unpacks to")
    if data.startswith(b"PK\x03\x04"):
        with _archive(data) as archive:
            names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
            if len(names) == 1:
                return archive.read(names[0])
            if "[Content_Types].xml" not in names:
                raise InputError(f"The archive holds {listing(names)}. Pass CSV or xlsx files.")
    return data


def _archive(data: bytes) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(data))
    # zipfile never gives more of a member than its stated size.
    _check_size(sum(member.file_size for member in archive.infolist()), "unpacks to")
    return archive


def _workbook(data: bytes, options: Options) -> dict[str, Grid]:
    from .workbook import read_workbook

    _archive(data).close()
    return read_workbook(data, options.sheet)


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
