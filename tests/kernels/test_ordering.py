"""The symbolic factorisation, against closed forms and the factor that qdldl computes."""

import numpy as np
import pytest
import qdldl
import scipy.sparse as sp

from compose.kernels.ordering import column_heights


def heights(graph, hub_degree=10**6, most_entries=10**7):
    upper = sp.triu(graph, 1).tocoo()
    return column_heights(graph.shape[0], upper.row, upper.col, hub_degree, most_entries)


def path(size):
    return sp.eye_array(size, k=1) + sp.eye_array(size, k=-1)


def test_a_path_has_no_fill_and_a_clique_is_full():
    assert heights(path(1000)).sum() == 999
    assert heights(sp.csr_array(np.ones((40, 40)))).tolist() == list(range(39, -1, -1))


def test_hubs_add_their_own_rows_only():
    graph = sp.block_array([[path(1000), np.ones((1000, 2))], [np.ones((2, 1000)), None]])
    assert heights(graph, hub_degree=100).sum() == pytest.approx(999 + 2000 + 1, abs=5)


@pytest.mark.parametrize("kind", ["plane", "space", "random"])
def test_the_fill_is_near_that_of_a_real_factorisation(kind):
    scattered = sp.random_array((1500, 1500), density=0.002, random_state=0)
    plane, space = sp.kronsum(path(50), path(50)), sp.kronsum(sp.kronsum(path(12), path(12)), path(12))
    graph = {"plane": plane, "space": space, "random": scattered + scattered.T}[kind]
    true = np.diff(qdldl.Solver(sp.csc_array(graph + 100 * sp.eye_array(graph.shape[0]))).factors()[0].indptr) * 1.0
    found, cut_short = heights(graph), heights(graph, most_entries=int(true.sum() / 3))
    assert found.sum() == pytest.approx(true.sum(), rel=0.25)
    assert found @ found == pytest.approx(true @ true, rel=0.5)
    assert 0.5 < cut_short.sum() / true.sum() < 3
