"""Small random channels, and the reading options that they lack."""

import numpy as np

POWERS = {"p_max_dbm": 30, "noise_dbm": -80}
REST = POWERS | {"cluster_labels": "1,1,2,2", "side": "rrtt"}
PLAIN = POWERS | {"access": "sdma", "surface": "reflect"}


def gaussian(random, *shape):
    return 3e-3 * (random.normal(size=shape) + 1j * random.normal(size=shape))


RANDOM = np.random.default_rng(0)
F, G, DIRECT = gaussian(RANDOM, 3, 6, 2), gaussian(RANDOM, 3, 4, 6), 1e-2 * gaussian(RANDOM, 3, 4, 2)


def cascade_of(F, g):
    return np.asarray(g).conj()[..., None] * np.asarray(F)[:, None]
