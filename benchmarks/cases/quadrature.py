"""Gauss rules on pieces of boundary. Each gives points and weights."""

import numpy as np


def panels(edges, order=8):
    nodes, weights = np.polynomial.legendre.leggauss(order)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def graded(levels=18, order=8):
    """On (0, 1), with panels that halve towards both ends, where stresses may be singular."""
    near = 2.0 ** -np.arange(levels + 3, 3, -1)
    return panels(np.concatenate([[0], near, np.arange(1, 8) / 8, 1 - near[::-1], [1]]), order)


def segment(start, end):
    start, end = np.array([start, end], float)
    s, weights = graded()
    return start + np.outer(s, end - start), weights * np.linalg.norm(end - start)


def unit_face():
    """The unit square in the plane x = 0."""
    s, weights = graded(levels=12, order=3)
    y, z = (each.ravel() for each in np.meshgrid(s, s))
    return np.column_stack([0 * y, y, z]), np.outer(weights, weights).ravel()


def circle(center, radius):
    angles, weights = panels(np.linspace(0, 2 * np.pi, 33))
    return center + radius * np.column_stack([np.cos(angles), np.sin(angles)]), radius * weights
