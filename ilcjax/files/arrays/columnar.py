"""Parquet and LabVIEW's TDMS, whose libraries give a list of named columns."""

import logging
from typing import IO

import numpy as np

from ilcjax.core.errors import InputError
from ilcjax.files.arrays.contents import Channel, require_small
from ilcjax.files.reading import parsing


def read_columns(file: IO[bytes]) -> list[Channel] | None:
    """None if the file is in neither format."""
    mark = file.read(4)
    file.seek(0)
    if mark == b"PAR1":
        with parsing("Parquet"):
            return _from_parquet(file)
    if mark == b"TDSm":
        with parsing("TDMS"):
            return _from_tdms(file)
    return None


def _from_parquet(file: IO[bytes]) -> list[Channel]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    source = pq.ParquetFile(file, page_checksum_verification=True)
    require_small(8 * source.metadata.num_rows * source.metadata.num_columns)
    table, channels = source.read().flatten(), list[Channel]()
    for name, column in zip(table.column_names, table.columns):
        if pa.types.is_decimal(column.type):
            column = column.cast(pa.float64())
        values = column.to_numpy()
        if pa.types.is_nested(column.type):
            values = np.stack(values)
        # pandas stores its index last, and calls one without a name __index_level_0__.
        is_index = name.startswith("__index_level_")
        position = 0 if is_index else len(channels)
        channels.insert(position, Channel([] if is_index else [name], values))
    return channels


def _from_tdms(file: IO[bytes]) -> list[Channel]:
    from nptdms import TdmsFile
    from nptdms.log import log_manager

    log_manager.set_level(logging.ERROR)
    source, channels = TdmsFile.read(file), []
    if source.file_status.incomplete_final_segment:
        raise InputError("is cut short: its last segment is incomplete")
    for group in source.groups():
        for channel in group.channels():
            values, properties = channel[:], channel.properties
            if "wf_increment" in properties and properties.get("wf_xunit_string", "s") == "s":
                steps = properties["wf_increment"] * np.arange(len(values))
                channels.append(Channel(["time"], properties.get("wf_start_offset", 0.0) + steps))
            channels.append(Channel([channel.name, f"{group.name}/{channel.name}"], values))
    return channels
