"""Single columns, read as a fit reads them."""

import pandas as pd

from risa_torch.coding.coding import Coding
from risa_torch.coding.times import read_times
from risa_torch.columns.column import Columns
from risa_torch.table_spec import TableSpec


def outcome(frame, *columns, **options):
    coding, table = Coding.of(TableSpec(*columns, varying="1", **options)), Columns(frame)
    return coding.learn_outcome(table, read_times(table, coding.spec))


def as_durations(column, origin=None, date_format=None):
    frame = pd.concat([column, origin], axis=1)
    return outcome(
        frame, frame.columns[0], origin_col=getattr(origin, "name", None), date_format=date_format
    ).time


def as_events(column, *values):
    return outcome(column.to_frame().assign(time=2), "time", column.name, event_value=values).event
