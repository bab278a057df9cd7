"""Huffman (1987), Krueger and Kubler (2004): log utility, and only the youngest work.

k[i] belongs to age i + 2.
"""

import numpy as np


def model(m):
    j = m.index("savers", 5)
    n = m.parameter("ages", 6)
    A = int(n)
    alpha, beta = 0.3, 0.7 ** (6 / A)
    k = m.state("k", over=j, guess=0.1 * 6 / A)
    a = m.markov("a", [0.95, 1.05], np.full((2, 2), 0.5))
    d = m.markov("d", [0.5 * 6 / A, 0.9 * 6 / A], np.full((2, 2), 0.5))
    c = m.control("c", over=j, guess=0.1 * 6 / A)
    K = k.sum()
    R, w = alpha * a * K ** (alpha - 1) + 1 - d, (1 - alpha) * a * K**alpha
    m.equation("budget", c + k.next == np.concatenate([[w], R * k[:-1]]))
    m.equation("euler", 1 / c == beta * R.next / np.concatenate([c[1:], R * k[-1:]]).next)
