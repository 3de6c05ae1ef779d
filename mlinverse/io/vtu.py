"""Fields as a VTU file, which ParaView opens."""

from pathlib import Path

import meshio
import numpy as np

from mlinverse.arrays import Array
from mlinverse.io.field_data import FieldData
from mlinverse.io.marks import MARK
from mlinverse.io.mesh_elements import _SHAPES
from mlinverse.io.names import STD, storable_names


def write(data: FieldData, path: Path) -> None:
    """Write each field under its name, and its standard deviation as `name_std`."""
    on_points: dict[str, Array] = {}
    on_cells: dict[str, Array] = {}
    for name, variable in storable_names(data.fields).items():
        field = data.fields[name]
        arrays = on_cells if field.on_cells else on_points
        arrays[variable] = field.values
        if field.std is not None:
            arrays[variable + STD] = field.std
    kind = {shape.basix_name: kind for kind, shape in _SHAPES.items()}[data.mesh.cell_type]
    mesh = meshio.Mesh(
        np.pad(data.mesh.points, [(0, 0), (0, 3 - data.mesh.points.shape[1])]),
        [(kind, data.mesh.cells[:, np.argsort(_SHAPES[kind].basix_order)])],
        point_data=on_points,
        cell_data={name: [values] for name, values in on_cells.items()},
    )
    meshio.vtu.write(path, mesh)
    with path.open("a") as file:
        file.write(f"<!-- {MARK} -->\n")
