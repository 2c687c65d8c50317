"""Our forms are assembled on the meshes as they are now, which must be as the model saw them."""
from __future__ import annotations

import firedrake as fd
import numpy as np

from ..errors import GSTError
from ..support.parallel import Array, anywhere
from ..support.spaces import owned_values
from ..tape import adapter
from ..tape.records import Overwrite
from ..tape.window import Window

REMEDY = "Put its coordinates back, or change those of a copy: Mesh(mesh.coordinates.copy(deepcopy=True))."


class Coordinates:
    """Those of the window's meshes when it was first linearised."""

    def __init__(self, window: Window):
        self._window = window
        self._meshes = list(dict.fromkeys(
            part.mesh() for record in window.records for node in (*record.inputs, record.output)
            if node.layout is not None and node.layout.space is not None for part in node.layout.space))
        self._values = [owned_values(mesh.coordinates).copy() for mesh in self._meshes]

    def require_unchanged(self) -> None:
        if self._differ(dict(zip(self._meshes, self._values))):
            raise GSTError(f"The mesh has changed since this propagator was made. {REMEDY}")

    def require_as_seen(self) -> None:
        """Under `record`, which sees each change."""
        graph, start = self._window.graph, self._window.start
        end = max((record.position for record in self._window.records), default=start)
        for mesh in self._meshes:
            used = None
            for node in graph.history(mesh.coordinates):
                write = node.producer if isinstance(node.producer, Overwrite) else None
                values = node.seen() if node.seen else write.values if write else None
                if node.position <= start:
                    used = used if values is None else values
                elif write and anywhere(self._window.comm, not (values is None or used is None or np.array_equal(
                        values, used))) and (node.position <= end or self._differ({mesh: used})):
                    raise GSTError(f"The mesh was changed {write.write}, so the analysis would not have the mesh of the "
                                   f"run. A moving mesh is not supported. {REMEDY}")
            if self._differ({mesh: used}):
                raise GSTError(f"The mesh has changed since the run. {REMEDY}")

    def differ_from_tape(self) -> bool:
        """Without `record`. pyadjoint saves a mesh only once, which may have been before the run."""
        graph = self._window.graph
        saved = {variable.output: adapter.checkpoint(variable, graph.tape) for record in self._window.records
                 if record.block is not None and record.line is None for variable in record.block.get_dependencies()
                 if isinstance(variable.output, fd.MeshGeometry) and not adapter.is_inherited(variable, graph.tape)}
        return self._differ({mesh: owned_values(coordinates) for mesh, coordinates in saved.items()
                             if isinstance(coordinates, fd.Function)})

    def _differ(self, others: dict[fd.MeshGeometry, Array | None]) -> bool:
        return anywhere(self._window.comm, any(
            values is not None and not np.array_equal(values, owned_values(mesh.coordinates))
            for mesh, values in others.items()))
