"""Checks on the host-run kernels that need NumPy alone, so that they can also run under AddressSanitizer."""

import sys

import numpy as np

SIZES = (1, 7, 16, 127, 128, 129, 300)
OLDER_CORE, NEWER_CORE = (8, 24), (16, 25)


def symmetric(batch, n, dtype=np.float32, positive=False):
    random = np.random.default_rng(n)
    A = random.uniform(0.5, 1, (batch, n, n)) if positive else random.standard_normal((batch, n, n))
    return ((A + A.swapaxes(1, 2)) * 3.0 ** np.arange(batch)[:, None, None]).astype(dtype)


def norm(x):
    return np.linalg.norm(x, axis=(1, 2))


def check_square(gpu, A, precision, split=False):
    """Within the rounding model of docs/method.md, written out here on its own."""
    n, exact = A.shape[-1], A.astype(np.float64)
    out, sums = gpu.product(A, None, precision, split, 0.0, 1.0, True, False)
    scale, rest = sums[:, 0], exact * (1 - np.eye(n))
    head, tail = scale * np.sqrt(sums[:, 4]), scale * np.sqrt(sums[:, 5])
    unit = 2.0**-8 if precision == "bfloat16" else 2.0**-11
    split |= precision == "float32"
    assert (head <= unit * norm(rest)).all()
    assert (tail <= (unit if split else 1) * unit * norm(rest)).all()
    bound = tail * (2 * np.linalg.norm(rest, 2, axis=(1, 2)) + tail) + split * (head + tail) ** 2
    bound += 2.0**-24 * ((100 + n / 64) * (norm(rest) + 3 * head) ** 2 + 2 * norm(exact @ exact))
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


if __name__ == "__main__":
    sys.path.insert(0, sys.argv[1])
    import host_gpu

    for size in SIZES:
        check_square(host_gpu, symmetric(1 if size > 16 else 3, size), "float16", split=size == 129)
        check_trace_product(host_gpu, 1 if size > 16 else 3, size)
    check_square(host_gpu, symmetric(2, 129, np.float64).swapaxes(1, 2), "bfloat16")
    print("all clean")
