"""The peer: eq. 10-11 as a compiled per-entry loop (float32, fastmath, one thread)."""

import numba
import numpy as np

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
