"""Parquet files."""

import json
from typing import Any

from ..reader import Reader, optional
from ..source import Source


class Parquet(Reader):
    """The columns, with a pandas index and the units in their metadata."""

    suffixes = (".parquet",)

    def can_open(self, source: Source) -> bool:
        return source.head.startswith(b"PAR1") and b"\x15" in source.head[:8]

    def open(self, source: Source) -> Any:
        with optional("pyarrow.parquet", "parquet").ParquetFile(source.path) as file:
            table = file.read(use_threads=False)
        frame = table.to_pandas(use_threads=False)
        attrs = (table.schema.metadata or {}).get(b"PANDAS_ATTRS")  # Older pyarrow drops them.
        stated = (frame.attrs or json.loads(attrs or "{}")).get("units")
        frame.attrs["units"] = units = dict(stated) if isinstance(stated, dict) else {}
        for field in table.schema:
            for key in {b"unit", b"units"} & set(field.metadata or ()):
                units[field.name] = field.metadata[key].decode()
        return frame
