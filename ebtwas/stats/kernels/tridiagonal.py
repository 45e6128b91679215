"""Householder's reduction of a symmetric matrix to three diagonals, as LAPACK's `ssytrd` makes it.

A reflection's update and the next one's product share a single pass over a triangle that stays in the cache. At some
hundreds of rows, that is several times quicker.
"""

from typing import Any

import numpy as np

from ebtwas.arrays import Array
from ebtwas.compiled import compiled, inlined, vectorised
from ebtwas.stats.kernels.lanes import LANES, add_product, aligned_zeros, load, spread, store, total

ROWS = 4  # They are stored and worked on together, line by line.
LEAST_SQUARES = 1e-30  # A row with less is zero already, and dividing by its length could overflow.


@compiled
def submatrix(matrix: Array, kept: Array) -> Array:
    """The lower triangle of `matrix[np.ix_(kept, kept)]`. `kept` is sorted."""
    result = np.zeros((len(kept), len(kept)), matrix.dtype)
    columns = kept.astype(np.uint32)  # Unsigned, they need no check for counting from the end.
    for at, row in enumerate(kept):
        source, target = matrix[row], result[at]
        for place in range(at + 1):
            target[place] = source[columns[place]]
    return result


@vectorised
def tridiagonal(matrix: Array) -> tuple[Array, Array]:
    """The diagonal and the one beside it, from the lower triangle of a float32 matrix.

    The reduction starts from the last row, and the results are listed from there.
    """
    size = len(matrix)
    triangle, starts = _packed(matrix)
    vectors = aligned_zeros(5 * (size // LANES + 1)).reshape(5, -1)
    # The update that is still owed is `v w' + w v'`. The next reflection is `I - u u'`.
    v, w, u, product, own = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    diagonal, beside = np.zeros(size), np.zeros(size)
    for last in range(size - 1, -1, -1):
        for line in range(last // LANES + 1):
            stored = load(triangle, starts[last // ROWS] + ROWS * line + last % ROWS)
            store(u, line, _updated(stored, spread(v[last]), spread(w[last]), load(v, line), load(w, line)))
        diagonal[last] = u[last]
        u[last:] = 0
        beside[last] = _make_reflection(u[:last])
        product[:] = 0
        _update_and_multiply(triangle, starts, last, v, w, u, product, own)
        along = np.float32(0)
        for at in range(last):
            product[at] += own[at]
            along += product[at] * u[at]
        for at in range(last):
            w[at] = along / np.float32(2) * u[at] - product[at]
        w[last:] = 0
        u, v = v, u
    return diagonal[::-1].copy(), beside[:0:-1].copy()


@compiled
def _packed(matrix: Array) -> tuple[Array, Array]:
    """Each row to the end of the line that holds its diagonal, and the line where each group of rows starts."""
    n_groups = len(matrix) // ROWS + 1
    starts = np.zeros(n_groups + 1, np.int64)
    for group in range(n_groups):
        starts[group + 1] = starts[group] + ROWS * (group * ROWS // LANES + 1)
    triangle = aligned_zeros(starts[-1])
    for row in range(len(matrix)):
        first, n_whole = starts[row // ROWS] + row % ROWS, row // LANES
        source = matrix[row]
        for line in range(n_whole):
            store(triangle, first + ROWS * line, load(source, line))
        for column in range(n_whole * LANES, min((n_whole + 1) * LANES, len(matrix))):
            triangle[first + ROWS * n_whole, column % LANES] = matrix[max(row, column), min(row, column)]
    return triangle, starts


@vectorised
def _make_reflection(row: Array) -> float:
    """Turn `row` into the u for which I - u u' leaves it only its last entry, and return that entry."""
    squares = 0.0
    for at in range(len(row)):
        squares += np.float64(row[at]) * row[at]
    if squares < LEAST_SQUARES:
        row[:] = 0
        return 0.0
    entry = -np.copysign(np.sqrt(squares), row[-1])
    scale = np.float32(1 / np.sqrt(squares - entry * row[-1]))
    row[-1] -= entry
    for at in range(len(row)):
        row[at] *= scale
    return float(entry)


@inlined
def _updated(stored: Any, row_v: Any, row_w: Any, v: Any, w: Any) -> Any:
    return add_product(add_product(stored, row_v, w), row_w, v)


@inlined
def _update_and_multiply(
    triangle: Array, starts: Array, n_rows: int, v: Array, w: Array, u: Array, mirrored: Array, own: Array
) -> None:
    """Add `v w' + w v'`. Its product with u is then `own`, from the stored rows, plus `mirrored`, from the rest."""
    for row in range(0, n_rows, ROWS):
        v0, v1, v2, v3 = spread(v[row]), spread(v[row + 1]), spread(v[row + 2]), spread(v[row + 3])
        w0, w1, w2, w3 = spread(w[row]), spread(w[row + 1]), spread(w[row + 2]), spread(w[row + 3])
        u0, u1, u2, u3 = spread(u[row]), spread(u[row + 1]), spread(u[row + 2]), spread(u[row + 3])
        s0 = s1 = s2 = s3 = spread(0)
        at, n_whole = starts[row // ROWS], row // LANES
        for line in range(n_whole + 1):
            line_v, line_w, line_u = load(v, line), load(w, line), load(u, line)
            a0 = _updated(load(triangle, at), v0, w0, line_v, line_w)
            a1 = _updated(load(triangle, at + 1), v1, w1, line_v, line_w)
            a2 = _updated(load(triangle, at + 2), v2, w2, line_v, line_w)
            a3 = _updated(load(triangle, at + 3), v3, w3, line_v, line_w)
            store(triangle, at, a0)
            store(triangle, at + 1, a1)
            store(triangle, at + 2, a2)
            store(triangle, at + 3, a3)
            at += ROWS
            s0, s1 = add_product(s0, a0, line_u), add_product(s1, a1, line_u)
            s2, s3 = add_product(s2, a2, line_u), add_product(s3, a3, line_u)
            if line < n_whole:  # The line of the diagonal is stored on both sides of it.
                sums = add_product(add_product(load(mirrored, line), a0, u0), a1, u1)
                store(mirrored, line, add_product(add_product(sums, a2, u2), a3, u3))
        own[row], own[row + 1], own[row + 2], own[row + 3] = total(s0), total(s1), total(s2), total(s3)
