"""Checks on the host-run kernels that need NumPy alone, so that they can also run under AddressSanitizer."""

import sys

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
    check_apply(host_gpu, 65, 3, 17)
    check_inspect_and_mirror(host_gpu, 65)
    print("all clean")
