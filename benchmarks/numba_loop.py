"""The peer: eq. 10-11 as a compiled per-entry loop (float32, fastmath, one thread)."""

from collections.abc import Callable

import numba
import numpy as np

from npil_jax.core import Entries, NonlinearPid, Npil

ONE, TWO = np.float32(1), np.float32(2)


@numba.njit(fastmath=True, inline="always", error_model="numpy")
def sech(x):
    decay = np.exp(-abs(x))
    return TWO * decay / (ONE + decay * decay)


@numba.njit(fastmath=True, error_model="numpy")
def epoch(params, entries, integral, previous, gains, eta, lam):
    """Update `params` and both buffers in place, in the order of `entries`."""
    a, b, c, u, f, d = params
    slots, channels, days, values = entries
    kp1, kp2, kp3, ki1, ki2, kd1, kd2, kd3, kd4 = gains
    keep = ONE - eta * lam
    for n in range(len(values)):
        i, j, k = slots[n], channels[n], days[n]
        a_i, b_j, c_k = a[i], b[j], c[k]
        estimate = u[i] + f[j] + d[k]
        for r in range(len(a_i)):
            estimate += a_i[r] * b_j[r] * c_k[r]
        error = values[n] - estimate
        integral[n] += error
        step = eta * (
            (kp1 + kp2 * (ONE - sech(kp3 * error))) * error
            + ki1 * sech(ki2 * error) * integral[n]
            + (kd1 + kd2 / (ONE + kd3 * np.exp(kd4 * error))) * (error - previous[n])
        )
        previous[n] = error
        for r in range(len(a_i)):
            a_ir, b_jr, c_kr = a_i[r], b_j[r], c_k[r]
            a_i[r] = keep * a_ir + step * b_jr * c_kr
            b_j[r] = keep * b_jr + step * a_ir * c_kr
            c_k[r] = keep * c_kr + step * a_ir * b_jr
        u[i] = keep * u[i] + step
        f[j] = keep * f[j] + step
        d[k] = keep * d[k] + step


def prepare(train: Entries, solver: Npil) -> Callable[[], None]:
    """Shuffle the entries and draw a model. Each call of the result runs one epoch, at Table II's middle."""
    rng = np.random.default_rng(0)
    order = rng.permutation(len(train.values))
    entries = tuple(np.asarray(column)[order] for column in (train.i, train.j, train.k, train.values))
    factors = [solver.init_scale * rng.random((size, solver.rank), np.float32) for size in train.shape]
    params = (*factors, *(np.zeros(size, np.float32) for size in train.shape))
    integral, previous = np.zeros((2, len(order)), np.float32)
    gains, rates = (
        tuple(np.float32(NonlinearPid())),
        np.float32([solver.learning_rate, solver.regularization]),
    )
    return lambda: epoch(params, entries, integral, previous, gains, *rates)
