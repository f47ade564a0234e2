import numpy as np
import pytest

from safe_io_gym._invariant.projection import project
from safe_io_gym._limits.polytope import irredundant, needed_rows

BOX = np.vstack([np.eye(3), -np.eye(3)])


@pytest.mark.parametrize(("centre", "half"), [(0, 1), (1e6, 1e-3), (-1e3, 1e-6), (5, 1e8)])
def test_every_face_of_a_box_is_kept_and_no_other(centre, half):
    H = np.vstack([BOX, [[1, 1, 0], [2, 0, 0]]])
    c = H @ np.full(3, centre) + half * np.array([1, 1, 1, 1, 1, 1, 2.5, 3])
    assert irredundant(H, c).tolist() == [True] * 6 + [False] * 2


def test_an_empty_polytope_has_no_faces_to_mark():
    assert irredundant(BOX, np.array([1, 1, 1, -2, 1, 1.0])) is None


def test_the_sum_of_two_cubes_has_six_faces():
    # (s, a) with a in one cube and s - a in another of twice the size
    H = np.block([[0 * BOX, BOX], [BOX / 2, -BOX / 2]])
    projected = project(H, 3)
    faces = projected[needed_rows(projected)]
    assert sorted(map(tuple, np.round(3 * faces, 9))) == sorted(map(tuple, BOX))
