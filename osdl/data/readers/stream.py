"""Any source as a stream of batches of ratings."""

import io
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from osdl.data.readers.options import ReadOptions
from osdl.data.readers.report import Report, Source
from osdl.data.shards import is_shard_folder, read_shards
from osdl.errors import OsdlError
from osdl.ids import factorize_ids


class RatingStream:
    def __init__(
        self, source: Any, options: ReadOptions, *, pairs: bool = False, check_marks: bool = True
    ) -> None:
        self.report = Report()
        self.synthetic = False
        self.inherited_scale: tuple[float, float] | None = None
        self._sources = source if isinstance(source, list | tuple) else [source]
        self._pairs = pairs
        self._users = 0

    def _frame(self, source: Any) -> pd.DataFrame:
        if isinstance(source, pd.DataFrame):
            return source
        if is_shard_folder(source):
            return pa.concat_tables(read_shards(source)).to_pandas()
        if Path(source).suffix == ".parquet":
            return pd.read_parquet(source)
        if Path(source).suffix != ".zip":
            return pd.read_csv(source, dtype={"user": str, "item": str})
        from python_calamine import CalamineWorkbook

        with zipfile.ZipFile(source) as archive:
            book = CalamineWorkbook.from_filelike(io.BytesIO(archive.read(archive.namelist()[0])))
        cells = np.array(book.get_sheet_by_index(0).to_python())[:, 1:]
        rows, columns = np.nonzero(cells != 99)
        first, self._users = self._users + 1, self._users + len(cells)
        return pd.DataFrame({"user": rows + first, "item": columns + 1, "rating": cells[rows, columns]})

    def batches(self) -> Iterator[pa.Table]:
        for number, source in enumerate(self._sources):
            frame = self._frame(source)
            if self._pairs and "rating" not in frame:
                frame = frame.assign(rating=np.nan)
            if not {"user", "item", "rating"} <= set(frame):
                raise OsdlError("The table needs the columns user, item and rating.")
            name = "the DataFrame" if frame is source else Path(source).name
            self.report.sources.append(Source(name, "table", "long", {}))
            ids = {role: factorize_ids(frame[role]) for role in ("user", "item")}
            yield pa.table(
                {
                    **{
                        role: pa.array(texts, pa.large_string()).take(codes)
                        for role, (codes, texts) in ids.items()
                    },
                    "rating": frame["rating"].to_numpy(float) + 0.0,
                    "time": pa.nulls(len(frame), pa.large_string()),
                    "source": np.full(len(frame), number, np.int32),
                    "line": np.arange(1, len(frame) + 1),
                }
            )
