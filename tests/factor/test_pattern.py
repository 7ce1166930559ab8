"""The pattern holds each point's nearest earlier ones, and the schedule keeps threads apart."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from kfpde.factor.levels import scattered_levels
from kfpde.factor.pattern import build_pattern
from kfpde.factor.schedule import schedules
from tests.factor.twins import grid, members_of, parents_of, scattered

LAYOUTS = {
    "line": (grid(600, 1), 10),
    "square": (grid(40), 30),
    "cube": (grid(11, 3), 40),
    "random line": (scattered(600, 1), 10),
    "random square": (scattered(1600), 30),
    "random cube": (scattered(1300, 3), 40),
}


def neighborhoods(points, neighbors):
    """For each point, distances to the earlier points that it sees, and to the nearest ones."""
    pattern = build_pattern(points, neighbors)
    assert sorted(pattern.order) == list(range(len(points)))
    assert np.diff(pattern.bounds).max() <= 27
    distances = cdist(points[pattern.order], points[pattern.order])
    for block in range(len(pattern.bounds) - 1):
        parents, own = parents_of(pattern, block), members_of(pattern, block)
        assert np.all(np.diff(np.append(np.sort(parents), own)) > 0)
        for point in own:
            seen = distances[point, np.append(parents, own[own < point])]
            yield np.sort(seen)[:neighbors], np.sort(distances[point, :point])[:neighbors]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_parents_hold_the_nearest_earlier_points(layout):
    # Candidates are sought within a level's typical reach, so a point with a wider neighbourhood
    # may get slightly farther parents in place of its last ones. Within 0.2% is a tie.
    ratios = []
    for seen, nearest in neighborhoods(*LAYOUTS[layout]):
        assert len(seen) == len(nearest)
        ratios.append(seen / nearest)
    assert all(np.all(each[: len(each) // 3] < 1.002) for each in ratios)
    assert np.mean([np.all(each < 1.002) for each in ratios]) > 0.94
    assert np.concatenate(ratios).max() < 1.4


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_last_levels_of_random_points_are_one(dimension):
    levels = list(scattered_levels(scattered(8000, dimension), np.zeros((0, dimension)), 20))
    sizes = [len(level.members) for level in levels]
    assert sum(sizes) == 8000
    assert max(sizes) > 0.4 * 8000
    assert sum(sizes[np.argmax(sizes) + 1 :]) < 0.01 * 8000


def test_a_refined_patch_keeps_its_levels():
    points = np.vstack([scattered(8000), 0.4 + 0.01 * scattered(2000)])
    levels = list(scattered_levels(points, np.zeros((0, 2)), 20))
    assert max(np.count_nonzero(level.members >= 8000) for level in levels) < 0.25 * 2000


def test_stages_come_in_turn():
    stages = [(np.arange(400, 500), 5), (np.arange(400), 12)]
    pattern = build_pattern(scattered(500), 12, stages)
    assert sorted(pattern.order[:100]) == list(range(400, 500))
    assert np.diff(pattern.parent_bounds)[pattern.bounds[:-1] >= 100].min() >= 12


@pytest.mark.parametrize("points", [grid(90), scattered(8000)], ids=["grid", "random"])
def test_a_tile_waits_for_every_tile_that_touched_its_points(points):
    pattern = build_pattern(points, 10)
    count = len(pattern.bounds) - 1
    # As if all blocks of one size shared their matrix.
    matrix = np.diff(pattern.bounds)
    for schedule in schedules(pattern, matrix):
        last_tile, last_ticket, last_block = np.full((3, len(points)), -1)
        visited = []
        for ticket, after in enumerate(schedule.after):
            # All tickets before `after` are done once that many are, as no later one has begun.
            assert after in (ticket, schedule.after[ticket - 1])
            firsts = schedule.firsts[schedule.bounds[ticket] : schedule.bounds[ticket + 1]]
            tiles = firsts[:, None] + schedule.step * np.arange(schedule.lengths[ticket])
            assert np.all(matrix[tiles] == matrix[tiles[0]])
            for (tile, _), block in np.ndenumerate(tiles):
                touched = np.append(parents_of(pattern, block), members_of(pattern, block))
                blocks = last_block[touched]
                assert np.all((last_ticket[touched] < after) | (last_tile[touched] == firsts[tile]))
                assert np.all((blocks < 0) | (np.sign(block - blocks) == schedule.step))
                last_tile[touched], last_ticket[touched] = firsts[tile], ticket
                last_block[touched] = block
                visited.append(block)
        assert sorted(visited) == list(range(count))
        assert len(set(schedule.after)) < len(pattern.tiles) / 2
