"""From a path to its contents: folders, gzip, zip, Parquet and text in any encoding.

Sizes are checked before anything is unpacked.
"""

import codecs
import contextlib
import gzip
import io
import warnings
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

MOST_BYTES, MOST_CELLS = 2**29, 30_000_000
ZIP, XLS, PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"  # magic numbers
_TABLES = {".csv", ".tsv", ".txt", ".dat", ".gz", ".zip", ".xls", ".xlsx", ".xlsm", ".parquet"}
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: Path, most: int = MOST_BYTES) -> bytes:
    """The contents, unpacked if they are gzipped."""
    try:
        with path.open("rb") as file:
            return gunzipped(file, most)
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror or error}.") from None


def gunzipped(file: io.BufferedReader | io.BytesIO, most: int = MOST_BYTES) -> bytes:
    data = bytearray()
    try:
        with io.BufferedReader(file) as raw:
            stream = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            while len(data) <= most and (piece := stream.read(2**20)):
                data += piece
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ValueError(f"cannot be read: {error}.") from None
    if len(data) > most:
        raise ValueError(f"is larger than the limit of {most // 2**20} MB.")
    return bytes(data)


def check_size(unpacked: int) -> None:
    if unpacked > MOST_BYTES:
        raise ValueError(f"unpacks to more than the limit of {MOST_BYTES // 2**20} MB.")


def decoded(data: bytes, path: Path) -> str:
    if data.startswith((ZIP, XLS)):
        raise ValueError("is a workbook or an archive, where text is expected.")
    marked = (encoding for mark, encoding in _BYTE_ORDER_MARKS if data.startswith(mark))
    encoding = next(marked, "utf-8-sig")
    with contextlib.suppress(UnicodeDecodeError):
        if "\0" not in (text := data.decode(encoding)):
            return text
    import charset_normalizer

    # Code pages agree on digits and plain letters, so a wrong guess can spoil only names.
    western = charset_normalizer.from_bytes(data, cp_isolation=["cp1252"]).best()
    guess = (None if b"\0" in data else western) or charset_normalizer.from_bytes(data).best()
    if guess is None or "\0" in str(guess):
        raise ValueError("is not text in any known encoding. Save it as UTF-8.")
    warnings.warn(
        f"{path} was read as {guess.encoding}. If names look wrong, save it as UTF-8.",
        stacklevel=2,
    )
    return str(guess)


def counted(cells: int) -> int:
    if cells > MOST_CELLS:
        raise ValueError(f"has more cells than the limit of {MOST_CELLS:,}.")
    return cells


def tables_among(names: list[str], home: str) -> list[str]:
    """Hidden files and a spreadsheet's lock files are passed over in silence."""
    paths = {name: PurePosixPath(name) for name in sorted(names)}
    seen = [x for x, path in paths.items() if not path.name.startswith((".", "~$"))]
    tables = [
        x for x in seen if paths[x].suffix.lower() in _TABLES and paths[x].stem.lower() != "readme"
    ]
    if not (tables := tables or seen[:1] * (len(seen) == 1)):
        raise ValueError(f"holds no table: no name ends in {', '.join(sorted(_TABLES))}.")
    if others := sorted(set(seen) - set(tables)):
        warnings.warn(f"{home}: not taken for tables: {', '.join(others[:8])}.", stacklevel=2)
    return tables


def files_in(folder: Path) -> list[Path]:
    names = [path.name for path in folder.iterdir() if path.is_file()]
    return [folder / name for name in tables_among(names, str(folder))]


def unzipped(data: bytes) -> dict[str, bytes]:
    """No member is read past the size that it states."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            entries = [entry for entry in archive.infolist() if not entry.is_dir()]
            check_size(sum(entry.file_size for entry in entries))
            if any(entry.flag_bits & 1 for entry in entries):
                raise ValueError("is locked with a password. Unpack it first.")
            return {entry.filename: archive.open(entry).read(entry.file_size) for entry in entries}
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError, UnicodeError):
        raise ValueError("is a damaged workbook or archive. Save it again.") from None


def parquet_frame(data: bytes) -> "pd.DataFrame":
    import pandas as pd  # slow to load, and a spec needs neither
    import pyarrow as pa
    from pyarrow import parquet

    try:
        about = parquet.read_metadata(io.BytesIO(data))
        groups = [about.row_group(k) for k in range(about.num_row_groups)]
        chunks = [group.column(k) for group in groups for k in range(group.num_columns)]
        counted(max(about.num_rows * about.num_columns, sum(x.num_values for x in chunks)))
        fixed = sum(about.schema.column(k).length or 0 for k in range(about.num_columns))
        check_size(max(sum(x.total_uncompressed_size for x in chunks), about.num_rows * fixed))
        # A repeated text is stored once, so its full size shows only in the dictionary.
        texts = {x.path_in_schema for x in chunks if x.physical_type == "BYTE_ARRAY"}
        coded = {x.path_in_schema for x in chunks if "DELTA" not in str(x.encodings)}
        file = parquet.ParquetFile(io.BytesIO(data), read_dictionary=sorted(texts & coded))
        flat = [x.name for x in file.schema_arrow if not pa.types.is_nested(x.type)]
        batches, size = [], 0
        for batch in file.iter_batches(2**16 if texts <= coded else 2**8, columns=flat):
            check_size(size := size + sum(map(_decoded_size, batch.columns)))
            batches.append(batch)
        return pa.Table.from_batches(batches).to_pandas() if batches else pd.DataFrame()
    except (pa.ArrowException, OSError, KeyError, TypeError, AssertionError) as error:
        raise ValueError(f"is a damaged Parquet file: {error!s:.100}") from None


def _decoded_size(column: Any) -> int:
    from pyarrow import DictionaryArray, compute

    if not isinstance(column, DictionaryArray):
        return column.nbytes
    lengths = compute.binary_length(column.dictionary).take(column.indices)
    return compute.sum(lengths).as_py() or 0
