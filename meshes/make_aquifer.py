"""Write aquifer.msh: an invented aquifer in UTM metres, with a river along its western side."""

from pathlib import Path

import meshio
import numpy as np
from scipy.spatial import Delaunay, KDTree

ORIGIN = np.array([500_000.0, 5_400_000.0])
SPACING = 145.0
# Anticlockwise from the south-west. Corner 5 is the tip of a spur of bedrock.
OUTLINE = np.array(
    [(0, 0), (900, 0), (2000, 150), (2000, 1100), (1600, 1200), (1200, 850), (750, 1200), (0, 1200)]
)
# The gravel lies west of the line between these two corners, the sand east of it.
CONTACT = OUTLINE[[1, 6]]
GROUPS = {"river": (1, 1), "no flow": (2, 1), "sand": (3, 2), "gravel": (4, 2)}  # Tag, dimension.


def divide(start, end):
    """Return evenly spaced points from `start` up to, but without, `end`."""
    return np.linspace(start, end, round(np.linalg.norm(end - start) / SPACING), endpoint=False)


def is_left(points, start, end):
    """Return which points lie to the left of the line from `start` to `end`."""
    (dx, dy), (x, y) = end - start, (points - start).T
    return dx * y - dy * x > 0


def is_inside(points):
    """Return which points lie inside the outline, which winds once around those."""
    rays = (OUTLINE - points[:, None]) @ [1, 1j]
    return np.angle(np.roll(rays, -1, axis=1) * rays.conj()).sum(axis=1) > np.pi


def triangulate(points):
    """Return the Delaunay triangles inside the outline, without slivers along its sides."""
    triangles = Delaunay(points).simplices
    has_area = np.abs(np.linalg.det(points[triangles[:, 1:]] - points[triangles[:, :1]])) > 1
    return triangles[has_area & is_inside(points[triangles].mean(axis=1))]


def fill(fixed):
    """Return the `fixed` points, followed by a lattice that is relaxed to fit between them."""
    column, row = np.mgrid[:15, :11].reshape(2, -1)
    lattice = SPACING * np.column_stack([column + row % 2 / 2, row * np.sqrt(3) / 2]) + 10
    is_clear = KDTree(fixed).query(lattice)[0] > 0.68 * SPACING
    points = np.vstack([fixed, lattice[is_clear & is_inside(lattice)]])
    for _ in range(30):
        triangles = triangulate(points)
        for node in range(len(fixed), len(points)):
            points[node] = points[triangles[np.any(triangles == node, axis=1)]].mean(axis=(0, 1))
    return points


def main():
    sides = [divide(a, b) for a, b in zip(OUTLINE, np.roll(OUTLINE, -1, axis=0), strict=True)]
    boundary = np.vstack(sides)
    points = fill(np.vstack([boundary, divide(*CONTACT)[1:]]))
    triangles = triangulate(points)

    nodes = np.arange(len(boundary))
    edges = np.column_stack([nodes, np.roll(nodes, -1)])
    is_river = nodes >= len(boundary) - len(sides[-1])
    is_gravel = is_left(points[triangles].mean(axis=1), *CONTACT)
    tags = [
        np.where(is_river, GROUPS["river"][0], GROUPS["no flow"][0]),
        np.where(is_gravel, GROUPS["gravel"][0], GROUPS["sand"][0]),
    ]
    mesh = meshio.Mesh(
        np.column_stack([points + ORIGIN, np.zeros(len(points))]),
        [("line", edges), ("triangle", triangles)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data=GROUPS,
    )
    path = Path(__file__).with_name("aquifer.msh")
    meshio.gmsh.write(path, mesh, fmt_version="2.2", binary=False, float_fmt=".3f")


if __name__ == "__main__":
    main()
