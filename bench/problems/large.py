"""Generated problems with sparse Jacobians: PDEs on a square, pose graphs and bundle adjustments.

The last two have the residuals of COLMAP's cost functions, so that Ceres can solve them in C++.
Quaternions are (x, y, z, w), and a pose maps the world to the camera.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Equations(NamedTuple):
    fun: Callable[[Array], Array]
    x0: np.ndarray


def _neighbours(u: Array, edge: float = 0.0) -> tuple[Array, ...]:
    padded = jnp.pad(u, 1, constant_values=edge)
    return padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]


def bratu(unknowns: int) -> Equations:
    """Δu + 6·exp(u) = 0, with u = 0 on the edge."""
    side = math.isqrt(unknowns)

    def fun(u: Array) -> Array:
        return (sum(_neighbours(u)) - 4 * u) * (side + 1) ** 2 + 6 * jnp.exp(u)

    return Equations(fun, np.zeros((side, side)))


def diffusion(unknowns: int) -> Equations:
    """div((1 + u²)·grad u) + 30 = 0."""
    side = math.isqrt(unknowns)

    def fun(u: Array) -> Array:
        fluxes = ((1 + (u + v) ** 2 / 4) * (v - u) for v in _neighbours(u))
        return sum(fluxes) * (side + 1) ** 2 + jnp.asarray(30, u.dtype)

    return Equations(fun, np.zeros((side, side)))


def convection(unknowns: int) -> Equations:
    """Δu - 20·u·(∂u/∂x + ∂u/∂y) + 20 = 0, whose Jacobian is not symmetric."""
    side = math.isqrt(unknowns)

    def fun(u: Array) -> Array:
        west, east, south, north = _neighbours(u)
        slope = (east - west + north - south) * (side + 1) / 2
        return (west + east + south + north - 4 * u) * (side + 1) ** 2 - 20 * u * slope + 20

    return Equations(fun, np.zeros((side, side)))


PDES = {"Bratu": bratu, "nonlinear diffusion": diffusion, "convection": convection}


def multiply(p: Any, q: Any, xp: Any = jnp) -> Any:
    vector = p[..., 3:] * q[..., :3] + q[..., 3:] * p[..., :3] + xp.cross(p[..., :3], q[..., :3])
    scalar = p[..., 3:] * q[..., 3:] - xp.sum(p[..., :3] * q[..., :3], -1, keepdims=True)
    return xp.concatenate([vector, scalar], -1)


def inverse(q: Any) -> Any:
    return q * np.array([-1, -1, -1, 1], q.dtype)


def rotate(q: Any, v: Any, xp: Any = jnp) -> Any:
    twice = 2 * xp.cross(q[..., :3], v)
    return v + q[..., 3:] * twice + xp.cross(q[..., :3], twice)


def turn(angles: Any, xp: Any = jnp) -> Any:
    """The rotation with these modified Rodrigues parameters, scaled to radians near 0."""
    squared = xp.sum(angles**2, -1, keepdims=True) / 16
    return xp.concatenate([angles / 2, 1 - squared], -1) / (1 + squared)


class PoseGraph(NamedTuple):
    """A robot walks a grid of streets, and recognises some of the places that it has seen."""

    rotations: np.ndarray  # The start, from odometry alone. The first pose is held fixed.
    translations: np.ndarray
    edges: np.ndarray
    measured_rotations: np.ndarray  # from the second pose of an edge to the first
    measured_translations: np.ndarray
    noise: tuple[float, float] = (0.002, 0.02)  # in radians and in steps

    @classmethod
    def generate(cls, unknowns: int, seed: int = 0) -> "PoseGraph":
        random, count = np.random.default_rng(seed), unknowns // 6 + 1
        side = math.isqrt(count)
        places, headings, edges, seen = [(0, 0)], [0], [], {(0, 0): 0}
        for pose in range(1, count):
            heading = int(headings[-1] + random.choice([0, 0, 0, 1, -1])) % 4
            move = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])[heading]
            if np.any(abs(places[-1] + move) > side // 2):
                heading, move = (heading + 2) % 4, -move
            places.append(tuple(places[-1] + move))
            headings.append(heading)
            edges.append((pose, pose - 1))
            if places[-1] in seen and random.random() < 0.7:
                edges.append((pose, seen[places[-1]]))
            seen[places[-1]] = pose
        half = np.pi / 4 * np.array(headings)
        q = np.stack([0 * half, 0 * half, -np.sin(half), np.cos(half)], 1)
        t = -rotate(q, np.pad(np.array(places, float), ((0, 0), (0, 1))), np)
        i, j = np.array(edges).T
        angle, distance = cls._field_defaults["noise"]
        dq = multiply(q[i], inverse(q[j]), np)
        dt = t[i] - rotate(dq, t[j], np) + distance * random.normal(size=(len(i), 3))
        dq = multiply(turn(angle * random.normal(size=(len(i), 3)), np), dq, np)
        for edge in np.unique(i, return_index=True)[1]:
            q[i[edge]] = multiply(dq[edge], q[j[edge]], np)
            t[i[edge]] = rotate(dq[edge], t[j[edge]], np) + dt[edge]
        return cls(q, t, np.array(edges), dq, dt)

    @property
    def x0(self) -> np.ndarray:
        """For each pose, a turn from its first rotation, and its position."""
        positions = -rotate(inverse(self.rotations), self.translations, np)
        return np.concatenate([0 * positions, positions], 1)[1:]

    def fun(self, x: Array) -> Array:
        x, (i, j) = jnp.pad(x, ((1, 0), (0, 0))), self.edges.T
        q = multiply(turn(x[:, :3]), self.rotations.astype(x.dtype))
        back = inverse(self.measured_rotations.astype(x.dtype))
        error = multiply(multiply(q[i], inverse(q[j])), back)
        shift = rotate(q[i], x[j, 3:] - x[i, 3:])
        shift -= rotate(error, self.measured_translations.astype(x.dtype))
        # This is the angle of the error, to the third order.
        angles = 6 * error[:, :3] * jnp.sign(error[:, 3:]) / (2 + abs(error[:, 3:]))
        return jnp.concatenate([angles / self.noise[0], shift / self.noise[1]], 1)


class Bundle(NamedTuple):
    """Cameras on a circle look at a cloud of points. Nothing fixes the frame or the scale."""

    rotations: np.ndarray
    translations: np.ndarray
    lenses: np.ndarray  # the focal length and the radial distortion
    points: np.ndarray
    sightings: np.ndarray  # of a point, by a camera
    pixels: np.ndarray

    @classmethod
    def generate(cls, unknowns: int, seed: int = 0) -> "Bundle":
        random, cameras = np.random.default_rng(seed), max(8, math.isqrt(unknowns) // 3)
        count = (unknowns - 8 * cameras) // 3
        half, zeros = np.pi * np.arange(cameras) / cameras, np.zeros(cameras)
        q = np.stack([zeros, np.sin(half), zeros, np.cos(half)], 1)
        q = multiply(turn(0.1 * random.normal(size=(cameras, 3)), np), q, np)
        t = np.array([0, 0, 10]) + random.normal(size=(cameras, 3))
        lenses = np.stack([random.uniform(800, 1200, cameras), zeros - 0.1], 1)
        points = random.uniform(-3, 3, (count, 3))
        # Each point is seen by three to six cameras, from within a quarter of the circle.
        window = max(6, cameras // 4)
        offsets = np.argsort(random.random((count, window)))[:, :6]
        camera = (random.integers(cameras, size=(count, 1)) + offsets) % cameras
        point, which = np.nonzero(np.arange(6) < random.integers(3, 7, (count, 1)))
        sightings = np.stack([point, camera[point, which]], 1)
        truth = cls(q, t, lenses, points, sightings, np.zeros((len(point), 2)))
        pixels = truth.fun(truth.x0, np) + random.normal(size=(len(point), 2))
        return truth._replace(
            rotations=multiply(turn(0.02 * random.normal(size=(cameras, 3)), np), q, np),
            translations=t + 0.1 * random.normal(size=t.shape),
            lenses=np.stack([lenses[:, 0] * random.uniform(0.97, 1.03, cameras), zeros], 1),
            points=points + 0.1 * random.normal(size=points.shape),
            pixels=pixels,
        )

    @property
    def x0(self) -> dict[str, np.ndarray]:
        cameras = np.concatenate([0 * self.translations, self.translations, self.lenses], 1)
        return {"cameras": cameras, "points": self.points}

    def fun(self, x: dict[str, Any], xp: Any = jnp) -> Any:
        (point, camera), cameras = self.sightings.T, x["cameras"]
        q = multiply(turn(cameras[:, :3], xp), self.rotations.astype(cameras.dtype), xp)
        seen = rotate(q[camera], x["points"][point], xp) + cameras[camera, 3:6]
        image = seen[:, :2] / seen[:, 2:]
        distortion = 1 + cameras[camera, 7:] * xp.sum(image**2, 1, keepdims=True)
        return cameras[camera, 6:7] * distortion * image - self.pixels.astype(cameras.dtype)
