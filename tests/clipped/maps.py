"""Class maps from known models, and counts of their pairs by brute force."""

import numpy as np

import gmrfdask as gd

THIRDS = [-0.4307, 0.4307]


def class_maps(covariance, shape, thresholds=THIRDS, *, samples=1, seed=0, boundary="window"):
    fields = gd.simulate(covariance, shape=shape, samples=samples, seed=seed, boundary=boundary)
    return np.digitize(fields.values, thresholds).astype(float)


def brute_counts(classes, count, dy, dx, wrap=False):
    _, rows, columns = classes.shape
    table = np.zeros((count, count), int)
    for (sample, y, x), first in np.ndenumerate(classes):
        if wrap or (0 <= y + dy < rows and 0 <= x + dx < columns):
            second = classes[sample, (y + dy) % rows, (x + dx) % columns]
            if not np.isnan(first + second):
                table[int(first), int(second)] += 1
    return table
