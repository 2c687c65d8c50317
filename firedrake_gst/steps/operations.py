"""The operation for each kind of record."""
from __future__ import annotations

from typing import Any

from ..errors import StepError
from ..tape import records
from .assembly import AssemblyOperation
from .combination import CombinationOperation
from .context import Context
from .foreign import ForeignOperation
from .interpolation import AdjointInterpolationOperation, InterpolationOperation
from .limiting import LimitingOperation
from .numbers import NumbersOperation
from .selection import OverwriteOperation, SelectionOperation
from .solve import SolveOperation
from .step import Operation
from .transfer import TransferOperation

OPERATIONS: dict[type[records.Record], type[Operation[Any]]] = {
    records.Selection: SelectionOperation,
    records.Combination: CombinationOperation,
    records.Assembly: AssemblyOperation,
    records.Interpolation: InterpolationOperation,
    records.AdjointInterpolation: AdjointInterpolationOperation,
    records.Solve: SolveOperation,
    records.Overwrite: OverwriteOperation,
    records.Numbers: NumbersOperation,
    records.Limiting: LimitingOperation,
    records.Transfer: TransferOperation,
    records.Foreign: ForeignOperation,
}


def operation_of(record: records.Record, context: Context) -> Operation[Any]:
    if isinstance(record, records.Unsupported):
        raise StepError(record.reason)
    return context.shared(record, lambda: OPERATIONS[type(record)](record, context))
