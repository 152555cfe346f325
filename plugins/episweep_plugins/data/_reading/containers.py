"""The bytes of a table, taken out of gzip, zip and Parquet files."""

import csv
import datetime
import decimal
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from episweep import ConfigError

LARGEST = 250_000_000  # Bytes, after unpacking.
ZIP, _GZIP, _PARQUET = b"PK\x03\x04", b"\x1f\x8b", b"PAR1"
_MOST_LAYERS = 3
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet", ".gz")
_ROWS_PER_BATCH = 500
# RuntimeError is what zipfile raises for a password or an unknown method.
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)


def read_bytes(path: Path) -> bytes:
    try:
        check_size(path, path.stat().st_size)
        with path.open("rb") as file:
            raw = file.read(LARGEST + 1)
    except OSError as error:
        raise ConfigError(f"Cannot read '{path}': {error.strerror}. Check the path.") from None
    check_size(path, len(raw))
    return raw


def check_size(path: Path, size: int) -> None:
    if size > LARGEST:
        raise ConfigError(
            f"'{path}' holds more than {LARGEST // 10**6} MB, the size limit. "
            "Save only the rows and columns that you need."
        )


def unpack(path: Path, raw: bytes, sheet: str | None) -> tuple[bytes, str | None]:
    """Text or a workbook, and `sheet` unless it was used up to choose a file of a zip archive."""
    for _ in range(_MOST_LAYERS + 1):
        try:
            if raw.startswith(_GZIP):
                raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(LARGEST + 1)
            elif raw.startswith(ZIP) and not _is_office_file(raw):
                raw, sheet = _member(path, raw, sheet)
            elif raw.startswith(_PARQUET) and b"\0" in raw:
                return _parquet_as_csv(path, raw), sheet
            else:
                return raw, sheet
        except _DAMAGE:
            raise ConfigError(
                f"'{path}' is not a readable xlsx, zip, gzip or Parquet file: it is damaged or has a "
                "password. Download it again, or save it as CSV."
            ) from None
        check_size(path, len(raw))
    raise ConfigError(f"'{path}' is packed more than {_MOST_LAYERS} times over. Unpack it.")


def cell_text(value: object) -> str:
    """A typed cell as text that can be read in one way only."""
    if isinstance(value, datetime.datetime):
        return value.isoformat()
    if isinstance(value, float | decimal.Decimal):  # With an exponent, 2.017 cannot be taken for 2017.
        return str(int(value)) if float(value).is_integer() else f"{float(value):.17e}"
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)


def _is_office_file(raw: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        return bool({"[Content_Types].xml", "mimetype"} & set(archive.namelist()))


def _member(path: Path, raw: bytes, sheet: str | None) -> tuple[bytes, str | None]:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        files = [
            member.filename
            for member in archive.infolist()
            if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
        ]
        named = [name for name in files if sheet in (name, PurePosixPath(name).name)]
        tables = named or [name for name in files if name.lower().endswith(_TABLE_SUFFIXES)] or files
        if not tables:
            raise ConfigError(f"'{path}' is an empty archive. Download it again.")
        if len(tables) > 1:
            raise ConfigError(
                f"'{path}' holds several files: {', '.join(tables[:20])}. Choose one with data.sheet."
            )
        if sheet and not named and not tables[0].lower().endswith(".xlsx"):
            raise ConfigError.unknown("file in data.sheet:", sheet, files)
        check_size(path, archive.getinfo(tables[0]).file_size)
        with archive.open(tables[0]) as file:
            return file.read(LARGEST + 1), None if named else sheet


def _parquet_as_csv(path: Path, raw: bytes) -> bytes:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(raw))
    described = file.metadata
    check_size(path, described.num_rows * described.num_columns)
    check_size(path, sum(described.row_group(k).total_byte_size for k in range(described.num_row_groups)))
    # As dictionaries, repeated texts take no room before they are counted.
    names = file.schema_arrow.names
    file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(raw), read_dictionary=names)
    text = io.StringIO()
    writer = csv.writer(text)
    size = writer.writerow(names)
    for batch in file.iter_batches(batch_size=_ROWS_PER_BATCH):
        columns = []
        for column in batch.columns:
            if pyarrow.types.is_dictionary(column.type):
                codes = column.indices.to_pylist()
                texts = {k: cell_text(column.dictionary[k].as_py()) for k in set(codes) - {None}}
                columns.append([texts.get(code, "") for code in codes])
            else:
                columns.append(list(map(cell_text, column.to_pylist())))
        for row in zip(*columns, strict=True):
            size += writer.writerow(row)
            check_size(path, size)
    return text.getvalue().encode()
