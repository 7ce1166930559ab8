"""The compiled loops of the analysis, each against a plain twin that works with sets."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp

from kfpde.cholesky import analyse, tree
from kfpde.cholesky.cliques import RUN, Lists, find_cliques, offsets, restricted, straddling
from kfpde.cholesky.dissection import MARGIN, _best_cut
from kfpde.cholesky.fronts import rows_below
from kfpde.cholesky.separator import LEFT, RIGHT, SEPARATOR, separate


@pytest.fixture(params=range(5))
def rng(request):
    return np.random.default_rng(request.param)


def packed(lists):
    members = np.array([member for each in lists for member in each], np.int32)
    return Lists(offsets(np.array(list(map(len, lists)))), members)


def unpacked(lists):
    return [lists.at(i).tolist() for i in range(len(lists.starts) - 1)]


def random_cliques(rng, points, count, reach=9):
    """Up to four points each, whose numbers are close."""
    near = [rng.integers(points) + rng.permutation(reach)[: rng.integers(5)] for _ in range(count)]
    return [each[each < points].tolist() for each in near]


def eliminated(cliques, count):
    """For each point in turn, the later ones that it couples with once the earlier are gone."""
    later = [{j for each in cliques if i in each for j in each if j > i} for i in range(count)]
    for own in later:
        for point in own:
            later[point] |= {j for j in own if j > point}
    return later


def test_transposing_and_selecting(rng):
    cliques, chosen = random_cliques(rng, 30, 40), rng.random(30) < 0.6
    holders = [[i for i, each in enumerate(cliques) if point in each] for point in range(30)]
    assert unpacked(packed(cliques).transposed(30)) == holders
    within = [[int(chosen[:point].sum()) for point in each if chosen[point]] for each in cliques]
    assert unpacked(restricted(packed(cliques), chosen)) == [w for w in within if len(w) > 1]
    across = [each for each in cliques if len(set(chosen[each])) == 2]
    assert unpacked(straddling(packed(cliques), chosen)) == across


def test_runs_join_rows_that_are_nested(rng):
    owner = rng.integers(0, 5, 12)
    rows = random_cliques(rng, 12, 60) + [[3, 4]] * (2 * RUN + 1)
    first, runs = [], []
    for i, row in enumerate(rows):
        points = set(owner[row].tolist())
        if not runs or not (points <= runs[-1] or points >= runs[-1]) or i - first[-1] == RUN:
            first.append(i)
            runs.append(set())
        runs[-1] |= points
    starts, cliques = find_cliques(packed(rows), owner, 5)
    assert starts.tolist() == [*first, len(rows)]
    assert list(map(sorted, unpacked(cliques))) == list(map(sorted, runs))


def test_the_best_cut_of_a_sweep(rng):
    cliques, weights = random_cliques(rng, 40, 30), rng.integers(1, 5, 40)
    sweep = np.argsort(np.arange(40) + rng.normal(0, 3, 40))

    def score(count):
        left = set(sweep[:count].tolist())
        touching = {p for each in cliques if 0 < len(left & set(each)) < len(each) for p in each}
        sides = weights[sweep[:count]].sum() * weights[sweep[count:]].sum()
        return (weights[list(touching)].sum() + 1) / sides

    expected = min((score(i), i) for i in range(40) if min(i, 40 - i) >= MARGIN * 40)
    scratch = *np.empty((3, 40), np.int32), np.empty(40)
    assert _best_cut(*packed(cliques), weights, sweep, *scratch) == expected


def test_the_separator_is_the_lightest_of_all(rng):
    right, weights = rng.random(12) < 0.5, rng.integers(1, 9, 12)
    cut = straddling(packed(random_cliques(rng, 12, 25)), right)
    cliques = unpacked(cut)
    pairs = {(i, j) for each in cliques for i in each for j in each if right[i] < right[j]}
    sets = itertools.product([False, True], repeat=12)
    lightest = min(weights @ gone for gone in sets if all(gone[i] or gone[j] for i, j in pairs))
    side = separate(cut, right, weights)
    assert weights[side == SEPARATOR].sum() == lightest > 0
    assert not any(side[i] == LEFT and side[j] == RIGHT for i, j in pairs)
    assert ((side == right) | (side == SEPARATOR)).all()


def test_the_elimination_tree_and_its_postorder(rng):
    cliques = random_cliques(rng, 50, 45)
    parent, ancestor = np.full((2, 51), 50)
    lowest, latest = np.full((2, 45), 50)
    tree._link(*packed(cliques).transposed(50), parent, ancestor, lowest, latest)
    assert parent[:-1].tolist() == [min(each, default=50) for each in eliminated(cliques, 50)]
    assert lowest.tolist() == [min(each, default=50) for each in cliques]

    def visit(node):
        return [*(n for child in range(node) if parent[child] == node for n in visit(child)), node]

    place = np.zeros(51, np.int64)
    tree._postorder(parent, np.ones(51, np.int64), place)
    assert np.argsort(place).tolist() == visit(50)


def test_column_counts_and_merged_fronts(rng, monkeypatch):
    cliques, weights = random_cliques(rng, 60, 70), rng.integers(10, 120, 60)
    seen, merge = [], tree._amalgamate
    monkeypatch.setattr(tree, "_amalgamate", lambda *given: seen.extend(given))
    order = tree.assembly_tree(packed(cliques), weights, np.arange(60)).order
    later = eliminated([np.argsort(order)[each].tolist() for each in cliques], 60)
    parent, pivots, below, _, top = seen
    assert parent.tolist() == [min(each, default=60) for each in later]
    assert below[:-1].tolist() == [weights[order][list(each)].sum() for each in later]

    def operations(k, u):
        return sum((u + j) ** 2 + (u + j) for j in range(k))

    sizes, waste, members = pivots.tolist(), [0] * 61, [[node] for node in range(61)]
    for node, above in enumerate(parent.tolist()):
        k, old, new = sizes[node], int(below[node]), sizes[above] + int(below[above])
        wasted = waste[node] + waste[above] + operations(k, new) - operations(k, old)
        cheap = wasted <= tree.FRONT_COST + tree.ENTRY_COST * old**2 or new == old
        if above < 60 and cheap and k + sizes[above] <= tree.WIDEST:
            sizes[above], waste[above] = sizes[above] + k, wasted
            members[above], members[node] = members[above] + members[node], []
    merge(*seen)
    assert [np.flatnonzero(top == node).tolist() for node in range(61)] == [*map(sorted, members)]
    assert 5 < len(set(top)) < 55


def test_rows_are_handed_up_to_their_homes(rng):
    parent = np.array([rng.integers(i + 1, min(i + 4, 20) + 1) for i in range(20)])

    def path(front):
        return [front, *path(parent[front])] if front < 20 else [20]

    home, first = rng.integers(8, 21, 15), offsets(rng.integers(1, 4, 15))
    entered = [[f for f in rng.integers(0, 20, 4).tolist() if h in path(f)] for h in home]
    expected = [[] for _ in parent]
    for item, fronts in enumerate(entered):
        for front in {f for each in fronts for f in path(each) if f < home[item]}:
            expected[front] += range(first[item], first[item + 1])
    assert unpacked(rows_below(packed(entered), home, first, parent)) == expected


def test_a_grid_takes_the_work_of_the_classical_dissection():
    """That needs 829/84 n³ multiplications, and a band n⁴/2: five times as many here."""
    n, unknowns = 100, 6
    sides = sp.eye_array(n - 1, n) + sp.eye_array(n - 1, n, k=1)
    owner, points = np.repeat(np.arange(n * n), unknowns), np.indices((n, n)).reshape(2, -1).T
    multiplications = analyse(sp.kron(sides, sides, "csr")[:, owner], owner, points).flops / 2
    assert multiplications == pytest.approx(829 / 84 * (n * unknowns) ** 3, rel=0.1)


def test_a_dense_matrix_takes_a_third_of_its_size_cubed():
    analysis = analyse(sp.csr_array(np.ones((1, 90))), np.arange(90), np.arange(90.0)[:, None])
    assert (analysis.flops, analysis.bytes) == (90**3 / 3, 8 * 90**2)
