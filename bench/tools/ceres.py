"""The fits of `large_problems.py`, posed to Ceres with COLMAP's compiled cost functions."""

from typing import Any

import numpy as np
import pyceres
from pycolmap import CameraModelId, Rigid3d, Rotation3d, cost_functions

from bench.problems.large import Bundle, PoseGraph


class Fit:
    """Building the problem is not timed, as compiling is not for jqn."""

    def __init__(self, source: Bundle | PoseGraph) -> None:
        self.problem = pyceres.Problem()
        self.arrays = [source.rotations.copy(), source.translations.copy()]
        self.poses = list(zip(*self.arrays, strict=True))
        if isinstance(source, Bundle):
            self._add_sightings(source)
        else:
            self._add_edges(source)
        for rotation, _ in self.poses:
            self.problem.set_manifold(rotation, pyceres.EigenQuaternionManifold())
        self.starts = [array.copy() for array in self.arrays]

    def _add_sightings(self, bundle: Bundle) -> None:
        points, lenses = bundle.points.copy(), np.insert(bundle.lenses, [1, 1], 0, axis=1)
        self.arrays += [points, lenses]
        for (point, camera), pixel in zip(bundle.sightings, bundle.pixels, strict=True):
            cost = cost_functions.ReprojErrorCost(CameraModelId.SIMPLE_RADIAL, pixel)
            blocks = [*self.poses[camera], points[point], lenses[camera]]
            self.problem.add_residual_block(cost, None, blocks)
        for lens in lenses:
            self.problem.set_manifold(lens, pyceres.SubsetManifold(4, [1, 2]))

    def _add_edges(self, graph: PoseGraph) -> None:
        covariance = np.diag(np.repeat(graph.noise, 3) ** 2)
        edges = zip(graph.edges, graph.measured_rotations, graph.measured_translations, strict=True)
        for (i, j), rotation, translation in edges:
            measured = Rigid3d(Rotation3d(rotation), translation)
            cost = cost_functions.RelativePosePriorCost(covariance, measured)
            self.problem.add_residual_block(cost, None, [*self.poses[i], *self.poses[j]])
        for block in self.poses[0]:
            self.problem.set_parameter_block_constant(block)

    def solve(self, linear_solver: str, **settings: Any) -> Any:
        for array, start in zip(self.arrays, self.starts, strict=True):
            array[:] = start
        options, summary = pyceres.SolverOptions(), pyceres.SolverSummary()
        options.linear_solver_type = getattr(pyceres.LinearSolverType, linear_solver)
        for name, value in settings.items():
            setattr(options, name, value)
        pyceres.solve(options, self.problem, summary)
        return summary
