"""The exact means and autocovariances of a pruned solution of second or third order.

The system is that of Andreasen, Fernandez-Villaverde and Rubio-Ramirez (2018). It is driven by w,
the first-order part of the lagged states and the shocks, which is normal. So each quantity is a
sum of Hermite polynomials in w's history, of degrees one to three. Different degrees are
uncorrelated at all lags, and each degree follows a linear system of its own.
"""

import numpy as np

from nlceq_hpc.arrays import Floats
from nlceq_hpc.expansions.first_order import STABLE
from nlceq_hpc.expansions.lagged_form import LaggedForm
from nlceq_hpc.expansions.taylor import Taylor
from nlceq_hpc.numerics.matrices import geometric_sum

MOST_DIRECTIONS = 30  # lagged states and shocks; the work grows as the seventh power


def pruned_moments(form: LaggedForm, covariance: Floats, lags: int) -> tuple[Floats, Floats] | None:
    """Return means, and (1 + lags, quantities, quantities) of E y(t) y(t - lag)' about them.

    There is no result with a unit root, or past `MOST_DIRECTIONS`.
    """
    count, size = form.motion.terms[0].shape
    roots = np.abs(np.linalg.eigvals(form.motion.terms[0][:, :count]))
    if size > MOST_DIRECTIONS or roots.max(initial=0) > 2 - STABLE:
        return None
    system, shown = _System(form.motion, covariance), form.quantities
    means = form.levels + shown.terms[0][:, :count] @ system.shift + system.drift(shown)
    reading = system.quadratic(shown)
    found = _lagged(reading, system.second_motion, system.second_variance, lags)
    if len(shown.terms) == 2:
        return means, found + _lagged(shown.terms[0], system.motion, system.variance, lags)
    return means, found + _ThirdOrder(system, form.motion).autocovariances(shown, lags)


def _lagged(reading: Floats, motion: Floats, variance: Floats, lags: int) -> Floats:
    ahead = [variance @ reading.T]
    for _ in range(lags):
        ahead.append(motion @ ahead[-1])
    return reading @ np.array(ahead)


def _stationary(motion: Floats, news: Floats) -> Floats:
    """Return the variance of a system whose last states have surprises of variance `news`."""
    forcing = np.pad(news, (len(motion) - len(news), 0))
    return geometric_sum(motion, forcing, motion.T)


class _System:
    """w has `motion` and `variance`. The states' second-order part has the mean `shift`.

    The second degree's state holds that part and the products of w, all less their means.
    """

    def __init__(self, law: Taylor, covariance: Floats) -> None:
        self.count, self.size = count, size = law.terms[0].shape
        self.covariance = covariance
        self.motion = np.vstack([law.terms[0], np.zeros((size - count, size))])
        self.variance = _stationary(self.motion, covariance)
        self.shift = np.linalg.solve(np.eye(count) - law.terms[0][:, :count], self.drift(law))
        products = np.hstack([np.zeros((size**2, count)), np.kron(self.motion, self.motion)])
        self.second_motion = np.vstack([self.quadratic(law), products])
        foreseen = self.motion @ self.variance @ self.motion.T
        news = self._of_products(self.variance) - self._of_products(foreseen)
        self.second_variance = _stationary(self.second_motion, news)

    def drift(self, rows: Taylor) -> Floats:
        return (np.tensordot(rows.terms[1], self.variance) + rows.risk) / 2

    def quadratic(self, rows: Taylor) -> Floats:
        """Return the rows' loadings on the second degree's state."""
        slopes, curvature = rows.terms[:2]
        return np.hstack([slopes[:, : self.count], curvature.reshape(-1, self.size**2) / 2])

    def _of_products(self, variance: Floats) -> Floats:
        """The variance of the products of normals, by Isserlis's theorem."""
        pairs = np.einsum("ac,bd->abcd", variance, variance)
        return (pairs + pairs.swapaxes(2, 3)).reshape(self.size**2, -1)


class _ThirdOrder:
    """Third-order terms are products of w and the second degree's state, e.

    Each w[a] e[i] has a part of third degree, and one of first: `overlap[a, i]` times the first
    degree's state. That state holds the overlaps with e's first entries, then w.
    """

    def __init__(self, system: _System, law: Taylor) -> None:
        self.system, self.law = system, law
        count, size, motion = system.count, system.size, system.motion
        own = count * count
        self.overlap = np.zeros((size, count + size**2, own + size))
        self.overlap[:count, :count, :own] = np.eye(own).reshape(count, count, own)
        pairs = np.einsum("ab,cd->abcd", system.variance, np.eye(size))
        self.overlap[:, count:, own:] = (pairs + pairs.swapaxes(1, 2)).reshape(size, -1, size)
        ahead = np.tensordot(motion[:count], system.second_motion[:count] @ self.overlap, 1)
        self.first_motion = np.vstack(
            [ahead.reshape(own, own + size), np.hstack([np.zeros((size, own)), motion])]
        )
        self.first_variance = _stationary(self.first_motion, system.covariance)

    def autocovariances(self, shown: Taylor, lags: int) -> Floats:
        return self._first_degree(shown, lags) + self._third_degree(shown, lags)

    def _products(self, rows: Taylor) -> Floats:
        """Return the loadings (rows, w, e) on the products."""
        _, curvature, cubic = rows.terms
        flat = cubic.reshape(*cubic.shape[:2], self.system.size**2)
        return np.concatenate([curvature[:, :, : self.system.count], flat / 6], axis=2)

    def _first_degree(self, shown: Taylor, lags: int) -> Floats:
        """The state is the first degree of the states' third-order part, then the one above."""
        system, count = self.system, self.system.count

        def loadings(rows: Taylor, direct: Floats | float) -> Floats:
            found = np.tensordot(self._products(rows), self.overlap)
            found[:, count * count :] += direct + rows.terms[1][:, :, :count] @ system.shift
            spread = np.tensordot(rows.terms[2], system.variance)
            found[:, count * count :] += rows.risk_slope / 2 + spread / 6
            return np.hstack([rows.terms[0][:, :count], found])

        motion = np.vstack(
            [loadings(self.law, 0.0), np.pad(self.first_motion, [(0, 0), (count, 0)])]
        )
        variance = _stationary(motion, system.covariance)
        return _lagged(loadings(shown, shown.terms[0]), motion, variance, lags)

    def _third_degree(self, shown: Taylor, lags: int) -> Floats:
        """With v the products' third degree, the states' is x' = own x + feed v, without surprise."""
        system, count = self.system, self.system.count
        own, feed = self.law.terms[0][:, :count], self._products(self.law)
        by_state, by_product = shown.terms[0][:, :count], self._products(shown)
        fed = self._covariances(feed)
        cross, powers = self._advanced(fed), (own, system.motion, system.second_motion)
        for _ in range(50):  # Cov(x, v), by doubling
            term = np.tensordot(powers[0], powers[1] @ cross @ powers[2].T, 1)
            cross += term
            if not (np.abs(term) > 1e-17 * np.abs(cross)).any():
                break
            powers = (powers[0] @ powers[0], powers[1] @ powers[1], powers[2] @ powers[2])
        mixed = own @ _paired(cross, feed)
        variance = geometric_sum(own, mixed + mixed.T + _paired(fed, feed), own.T)
        with_state = variance @ by_state.T + _paired(cross, by_product)
        with_product: Floats = np.tensordot(by_state, cross, 1) + self._covariances(by_product)
        found = []
        for _ in range(lags + 1):
            found.append(by_state @ with_state + _paired(by_product, with_product))
            with_state = own @ with_state + _paired(feed, with_product)
            with_product = self._advanced(with_product)
        return np.array(found)

    def _advanced(self, covariances: Floats) -> Floats:
        """Turn covariances (rows, w, e) with today's v into those with tomorrow's."""
        return self.system.motion @ covariances @ self.system.second_motion.T

    def _covariances(self, loadings: Floats) -> Floats:
        """Return the covariance of each row's combination of v with every entry of v."""
        found = self.system.variance @ loadings @ self.system.second_variance
        for row, loading in zip(found, loadings):
            swapped = (loading @ self.overlap) @ self.first_variance
            row += np.tensordot(swapped, self.overlap, ((1, 2), (0, 2)))
        return found


def _paired(first: Floats, second: Floats) -> Floats:
    return np.tensordot(first, second, ((1, 2), (1, 2)))
