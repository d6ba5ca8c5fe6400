"""Checks on the host-run kernels that need NumPy alone, so that they can also run under AddressSanitizer."""

import sys
from functools import partial

import numpy as np

SIZES = (1, 7, 16, 127, 128, 129, 300)
TURING_CORE, OLDER_CORE, NEWER_CORE = (4, 23), (8, 24), (16, 25)


def symmetric(batch, n, dtype=np.float32, positive=False):
    random = np.random.default_rng(n)
    A = random.uniform(0.5, 1, (batch, n, n)) if positive else random.standard_normal((batch, n, n))
    return ((A + A.swapaxes(1, 2)) * 3.0 ** np.arange(batch)[:, None, None]).astype(dtype)


def norm(x):
    return np.linalg.norm(x, axis=(1, 2))


def check_square(gpu, A, precision, split=False, run=100):
    """Within the rounding model of docs/method/rounding.md, written out here on its own."""
    n, exact = A.shape[-1], A.astype(np.float64)
    out, sums = gpu.product(A, None, precision, split, 0.0, 1.0, True, False)
    scale, rest = sums[:, 0], exact * (1 - np.eye(n))
    head, tail = scale * np.sqrt(sums[:, 4]), scale * np.sqrt(sums[:, 5])
    unit = 2.0**-8 if precision == "bfloat16" else 2.0**-11
    split |= precision == "float32"
    assert (head <= unit * norm(rest)).all()
    assert (tail <= (unit if split else 1) * unit * norm(rest)).all()
    bound = tail * (2 * np.linalg.norm(rest, 2, axis=(1, 2)) + tail) + split * (head + tail) ** 2
    bound += 2.0**-24 * ((run + n / 64) * (norm(rest) + 3 * head) ** 2 + 6 * norm(exact @ exact))
    bound += 2.0**-24 * 10 * abs(exact - rest).max((1, 2)) * norm(rest)
    assert (norm(out - exact @ exact) <= bound).all()
    assert (out == out.swapaxes(1, 2)).all()
    np.testing.assert_allclose(sums[:, 2] * scale, np.trace(exact, axis1=1, axis2=2), rtol=1e-12)
    np.testing.assert_allclose(sums[:, 3] * scale**2, norm(exact) ** 2, rtol=1e-12)
    assert (abs(sums[:, 6] * scale**3 - (exact * out).sum((1, 2))) <= 1e-7 * norm(exact) * norm(out)).all()
    np.testing.assert_allclose(sums[:, 7] * scale**4, norm(out.astype(np.float64)) ** 2, rtol=2e-7)
    return out, sums


def check_trace_product(gpu, batch, n):
    random = np.random.default_rng(n)
    A, B = random.standard_normal((batch, n, n)).astype(np.float32), random.standard_normal((batch, n, n))
    for left in (A, A.swapaxes(1, 2)):
        for right in (B, B.swapaxes(1, 2)):
            expected = np.einsum("bij,bji->b", left.astype(np.float64), right)
            np.testing.assert_allclose(gpu.trace_product(left, right), expected, rtol=0, atol=1e-14 * n * n)


def check_chunks(gpu, n):
    """Every dtype that NumPy has, in whole chunks and entry by entry, either way round."""
    numbers = np.random.default_rng(n).standard_normal((2, n + 8, n + 8))
    for dtype in (np.float16, np.float32, np.float64):
        whole = numbers.astype(dtype)
        for A in (whole[:, :n, :n], whole[:, 1 : n + 1, 1 : n + 1].swapaxes(1, 2), whole[:, :n, :n].swapaxes(1, 2)):
            expected = np.einsum("bij,bji->b", A.astype(float), numbers[:, :n, :n])
            np.testing.assert_allclose(gpu.trace_product(A, numbers[:, :n, :n]), expected, rtol=1e-12)


def check_bands(gpu, A, rows):
    head, *rest = gpu.convert(A, "float16")
    H, out = head.view(np.float16).astype(np.float64), np.full(A.shape, np.nan, np.float32)
    for top in range(0, H.shape[1], rows):
        gpu.finish_band(out, (H[:, top : top + rows] @ H[:, : top + rows].swapaxes(1, 2)).astype(np.float32), *rest)
    exact = A.astype(float) @ A
    assert (norm(out - exact) < 1e-3 * norm(exact)).all() and (out == out.swapaxes(1, 2)).all()


def laid_out(random, rows, cols, dtype, turned):
    return (
        random.standard_normal((cols, rows)).astype(dtype).T
        if turned
        else random.standard_normal((rows, cols)).astype(dtype)
    )


def check_update(gpu, m, n, k, lower=False, run=100):
    random = np.random.default_rng(m)
    A, B = (
        laid_out(random, m, k, np.float32, m % 2) * np.float32(1e-9),
        laid_out(random, n, k, np.float64, n % 2) * 1e12,
    )
    before = laid_out(random, m, n + 3, np.float32, False)
    C, kept = before.copy(), np.tri(m, n, dtype=bool) | (not lower)
    square = gpu.update(C[:, :n], A, B, -1e-3, lower, None, 0.0, lower and m == n)
    bound = 2.0**-24 * (run + 30 + k / 64) * (abs(before[:, :n]) + 1e-3 * abs(A) @ abs(B).T)
    assert (abs(C[:, :n] - (before[:, :n] - 1e-3 * A.astype(float) @ B.T)) <= bound)[kept].all()
    assert (C[:, n:] == before[:, n:]).all()
    if lower and m == n:
        assert (C[:, :n] == C[:, :n].T).all()
        np.testing.assert_allclose(square, (C[:, :n].astype(float) ** 2).sum(), rtol=1e-12)
    for dtype in (np.float32, np.float64):
        out, source = np.zeros((m, n), dtype), (1e-3 * A @ B.T).astype(np.float32)
        gpu.update(out, A, B, -2e-3, lower, source, 2.0, False)
        np.testing.assert_allclose(
            out, kept * (2.0 * source - 2e-3 * (A.astype(float) @ B.T)), rtol=1e-7, atol=1e-15 * k * k
        )


def check_apply(gpu, m, n, count):
    random = np.random.default_rng(m)
    A, vectors = laid_out(random, m + n, m + n, np.float32, m % 2), random.standard_normal((m + n, count))
    whole, out = np.tril(A) + np.tril(A, -1).T, np.ones_like(vectors)
    A[np.triu_indices(m + n, 1)] = np.nan
    for tile, row, col in ((A[:n, :n], 0, 0), (A[n:, :n], n, 0), (A[n:, n:], n, n)):
        gpu.apply(out, tile, vectors, row, col)
    np.testing.assert_allclose(out, 1 + whole @ vectors, rtol=0, atol=1e-14 * (m + n))


def check_inspect_and_mirror(gpu, n):
    A = np.random.default_rng(n).standard_normal((2, n, n)) * 1e200
    A[:, 0, 0] = 3e200
    unit, skew, diagonal = A / 1e200, (A - A.swapaxes(1, 2)) / 1e200, np.diagonal(A, 0, 1, 2) / 1e200
    found = gpu.inspect(A) / 1e200
    expected = [norm(skew), diagonal.min(1), diagonal.max(1), abs(skew).max((1, 2))]
    np.testing.assert_allclose(found[:, 2:], np.stack(expected, 1), rtol=1e-12)
    even = unit + unit.swapaxes(1, 2)
    np.testing.assert_allclose(gpu.inspect(even)[:, :2], np.stack([abs(even).max((1, 2)), norm(even)], 1), rtol=1e-12)
    even[1, 0, -1] = np.nan
    assert np.isnan(gpu.inspect(even)[:, 2]).tolist() == [False, True]
    for gain, expected in ((0.0, np.tril(unit[0]) + np.tril(unit[0], -1).T), (0.5, (unit[0] + unit[0].T) / 2)):
        gpu.mirror(copy := unit[0].copy(), gain)
        assert np.array_equal(copy, expected)


def matern32(left, right, inverse_lengthscales):
    """The entries, minus twice their slope by the squared distance, and the gaps."""
    gaps = left[..., :, None, :] - right[..., None, :, :]
    t = np.linalg.norm(gaps * inverse_lengthscales, axis=-1)
    return (1 + t) * np.exp(-t), np.exp(-t), gaps


def check_stationary(gpu, batch, rows, cols, d, count):
    random = np.random.default_rng(rows)
    left, right = (1e6 + random.standard_normal((batch, n, d)) for n in (rows, cols))
    inverse_lengthscales, weights = (
        random.uniform(0.2, 1, d),
        random.standard_normal((batch, cols, rows)).swapaxes(1, 2),
    )
    table, close = (
        np.array([[3, 2, *inverse_lengthscales]]),
        partial(np.testing.assert_allclose, rtol=1e-11, atol=1e-11),
    )

    def gradients(left, right, weights):
        K, slope, gaps = matern32(left, right, inverse_lengthscales)
        pulls = -2 * (weights * slope)[..., None] * gaps * inverse_lengthscales
        of_table = [0, (weights * K).sum(), *(pulls * gaps).reshape(-1, d).sum(0)]
        return (pulls * inverse_lengthscales).sum(-2), -(pulls * inverse_lengthscales).sum(-3), np.array([of_table])

    gpu.kernel_tiles(tiles := np.empty((batch, rows, cols)), left, right, table)
    gpu.kernel_tiles(turned := np.empty((batch, cols, rows)), right, left, table)
    close(tiles, 2 * matern32(left, right, inverse_lengthscales)[0])
    assert np.array_equal(tiles, turned.swapaxes(1, 2))
    gpu.tile_gradients(weights, left, right, table, *(found := [np.zeros_like(x) for x in (left, right, table)]))
    for pair in zip(found, gradients(left, right, weights), strict=True):
        close(*pair)
    X, (a, b) = right[0], random.standard_normal((2, cols, count))
    gpu.fused_pass(left[0], X, table, a, out := np.zeros((rows, count)))
    close(out, tiles[0] @ a)
    gpu.fused_pass(X - 1e6, None, table, a.astype(np.float32), narrow := np.zeros((cols, count), np.float32))
    close(narrow, 2 * matern32(X, X, inverse_lengthscales)[0] @ a, atol=1e-6 * cols)
    gpu.fused_gradients(X, table, a, b, of_points := np.zeros_like(X), of_table := np.zeros_like(table))
    expected = gradients(X, X, a @ b.T + b @ a.T)
    close(of_points, expected[0] + expected[1], atol=1e-9)
    close(of_table, expected[2], atol=1e-8)


def check_factor(gpu, neighbours, members, count):
    """A first block with no neighbours, which the second is conditioned on."""
    random, n, width = np.random.default_rng(count), 48 + max(neighbours - 48, 0) + members, neighbours + 48
    half, index = random.standard_normal((n, 2 * n)), np.zeros((2, width), np.int64)
    index[0, neighbours:], index[1] = np.arange(48), n - members
    index[1, : neighbours + members] = [*range(neighbours), *range(n - members, n)]
    spans, A, U = np.array([[neighbours, width], [0, neighbours + members]]), half @ half.T, np.zeros((n, 48 + members))
    for rows, columns in ((index[0, neighbours:], slice(48)), (index[1, : spans[1, 1]], slice(48, None))):
        inverse = np.linalg.inv(np.linalg.cholesky(half[rows, 3:] @ half[rows, 3:].T))
        U[rows, columns] = inverse.T[:, -U[:, columns].shape[1] :]
    slots = np.argsort(index.ravel(), kind="stable")
    plan, X = np.array([0, 48, *slots, *np.searchsorted(index.ravel()[slots], range(n + 1))]), half[:, :count]
    assert gpu.condition(np.zeros((2, width, 48)), index, spans, -A, half[:, :3]).all()
    for entries in (np.tril(A), A[index[:, :, None], index[:, None]]):
        weights = np.zeros((2, width, 48))
        assert not gpu.condition(weights, index, spans, entries, half[:, :3]).any()
        gpu.factor_product(gathered := np.empty((count, 48 + members)).T, index, weights, spans, X, True, plan[:2])
        np.testing.assert_allclose(gathered, U.T @ X, atol=1e-11)
    gpu.factor_product(scattered := np.ones_like(X), index, weights, spans, gathered, False, plan)
    gpu.add_gram(gram := np.zeros((n, n)), index, weights, spans, 2.0, plan)
    np.testing.assert_allclose(scattered, 1 + U @ U.T @ X, atol=1e-11)
    np.testing.assert_allclose(gram, np.tril(2 * U @ U.T), atol=1e-12)


def check_small_systems(gpu, neighbours, members):
    """Two blocks: all the rows, and the neighbours' first few alone. The gradient is checked by a difference."""
    random, n, close = np.random.default_rng(0), neighbours + members, partial(np.testing.assert_allclose, rtol=1e-9)
    given = [random.standard_normal((n, 2)), np.array([[3, 2, 0.7, 1.1]]), random.uniform(0.1, 1, n)]
    given.append(random.standard_normal((n, 2)))
    index, weights = np.array([range(n), [-1] * (n - 1) + [0]]), np.array([1.0, -2.0])

    def covariance(X, table, noise, _):
        return table[0, 1] * matern32(X, X, table[0, 2:])[0] + np.diag(noise)

    def exact(*given):
        A, y = covariance(*given), given[3]
        logs = [np.linalg.slogdet(2 * np.pi * A[:m, :m])[1] for m in (n, neighbours, 1)]
        terms = [(y[:m] * np.linalg.solve(A[:m, :m], y[:m])).sum(0) for m in (n, neighbours, 1)]
        return np.array([logs[0] + terms[0] - logs[1] - terms[1], logs[2] + terms[2]]) / -2

    values, of_table, of_slots = gpu.block_likelihood(*given, index, neighbours, weights, True)
    close(values, exact(*given))
    of_slots[0, 0] += of_slots[1, -1]
    for place, gradient in enumerate((of_slots[0, :, 3:], of_table.sum(0), of_slots[0, :, 0], of_slots[0, :, 1:3])):
        step = 1e-6 * random.standard_normal(gradient.shape)
        ends = [exact(*given[:place], given[place] + sign * step, *given[place + 1 :]) for sign in (1, -1)]
        close((gradient * step).sum(), (ends[0] - ends[1]).sum(0) @ weights / 2, rtol=1e-5, atol=1e-12)
    A, values, along = covariance(*given), given[3] / 1000, np.array([[0.01]])
    cross = (A - np.diag(given[2]))[0] - 0.01 * values[:, 0]
    solved = np.linalg.solve(A - np.outer(values[:, 0], values[:, 0]), cross)
    close(
        gpu.condition_points(*given[:3], values, given[0][:1], along, index[:1])[0], [*solved @ values, solved @ cross]
    )
    check_small_dense(gpu, A[:40, :40])


def check_small_dense(gpu, A):
    """Each task, with the second item indefinite where that is survived. The upper triangle is off by a little."""
    n, random = len(A), np.random.default_rng(0)
    A = A * (1 + 1e-9 * np.triu(random.standard_normal(A.shape), 1))
    y, inverse, logdet = random.standard_normal((3, n)), np.linalg.inv(A), np.linalg.slogdet(A)[1]
    close = partial(np.testing.assert_allclose, rtol=0, atol=1e-6)

    def run(task, matrices, tol=0.01, vectors=None, limit=1e9, inverse=None, record=None):
        batch, own = matrices.shape[:-2], () if vectors is None else vectors.shape[:-1]
        length = n + 6 if task == 4 else 0 if vectors is None else n
        shapes = *[(*batch, *own)] * 3, (*(batch or [1]), n, n), (*own, length)
        results = [*(np.full(shape, np.nan) for shape in shapes), np.zeros((), np.int32)]
        rows, inverse, record = (x if x is None else x.reshape(1, -1, x.shape[-1]) for x in (vectors, inverse, record))
        given = task, 2.0**-53, tol, 0.0, 0.0, None, rows, limit, inverse, record, 0.0, 0.0
        gpu.small_dense(matrices.reshape(-1, n, n), *given, results)
        return *results[:3], results[3].reshape(matrices.shape), *results[4:]

    for tol in (0.01, 1e-9):  # At the second, the asymmetry is measured.
        value, lower, upper, slope, _, declined = run(0, np.stack([A, -A]), tol)
        assert lower[0] <= logdet <= upper[0] < lower[0] + 1e-4 and np.isnan(value[1]) and declined
        close(slope, [inverse, 0 * A])
    value, lower, upper, slope, x, declined = run(1, A, vectors=y)
    exact = -(n * np.log(2 * np.pi) + logdet + (y @ inverse * y).sum(1)) / 2
    assert (lower <= exact).all() and (exact <= upper).all() and not declined
    close(value, exact), close(slope, inverse / -2), close(x, y @ inverse)
    _, error, _, half, x, declined = run(2, A, vectors=y, limit=1e-3)
    assert (np.linalg.norm(x - y @ inverse.T, axis=1) <= error).all() and not declined
    close(half.T @ half, inverse), close(run(3, A)[3], np.linalg.cholesky(A))
    Q, prior = A + np.eye(n), run(4, A)
    value, lower, upper, slope, x, declined = run(5, Q, vectors=y[0], inverse=prior[3], record=prior[4])
    exact = (logdet - np.linalg.slogdet(Q)[1] + np.trace(inverse @ Q) + y[0] @ inverse @ y[0] - n) / 2
    assert lower <= exact <= upper < lower + 1e-2 and not declined
    close(slope, (inverse - np.linalg.inv(Q)) / 2), close(x, inverse @ y[0])


if __name__ == "__main__":
    sys.path.insert(0, sys.argv[1])
    import host_gpu

    for size in SIZES:
        check_square(host_gpu, symmetric(1 if size > 16 else 3, size), "float16", split=size == 129)
        check_trace_product(host_gpu, 1 if size > 16 else 3, size)
    check_square(host_gpu, symmetric(2, 129, np.float64).swapaxes(1, 2), "bfloat16")
    for core, run in ((OLDER_CORE, 100), (TURING_CORE, 200)):
        host_gpu.configure(*core, 0)
        check_update(host_gpu, 129, 6, 65, run=run)
        check_update(host_gpu, 7, 7, 1, True, run)
    check_chunks(host_gpu, 72)
    check_bands(host_gpu, symmetric(2, 67), 64)
    check_apply(host_gpu, 65, 3, 17)
    check_inspect_and_mirror(host_gpu, 65)
    check_stationary(host_gpu, 2, 259, 67, 13, 24)
    check_factor(host_gpu, 7, 5, 33)
    check_small_systems(host_gpu, 7, 5)
    check_update(host_gpu, 9, 9, 700, run=200)
    print("all clean")
