"""What a site's own past forecast errors say of the next hours.

A surprise is the load less that of the typical day, as it was forecast. Two things are learned from
past surprises: how much of the present one will last, and what errors are left after that.
"""

import numpy as np

from optimizer.arrays import Floats

# The present surprise is its median over each of these numbers of quarter hours. On a year of a
# campus the second did best, and with a plant that starts and stops the third.
SPANS = (1, 6, 24)
_BEFORE = SPANS[-1] - 1
# Until the site shows otherwise, half of the latest surprise passes within the hour, and the rest
# lasts for a working day, as does half of the second span's. This counts as a day of evidence.
_PASSES_H, _LASTS_H, _PRIOR_QUARTERS = 0.5, 9.0, 96


def assumed_persistence(count: int) -> Floats:
    """By lead, the share of each span's surprise that is still there."""
    lead_h = np.arange(count) / 4
    passing, lasting = np.exp(-lead_h / _PASSES_H), np.exp(-lead_h / _LASTS_H)
    return np.array([(lasting + passing) / 2, (lasting - passing) / 2, np.zeros(count)])


def present_surprises_kw(surprises_kw: Floats) -> Floats:
    """By span. The last axis is time, up to now. What is not known counts as no surprise."""
    known_kw = np.nan_to_num(surprises_kw)
    return np.stack([np.median(known_kw[..., -span:], axis=-1) for span in SPANS], axis=-1)


class PastErrors:
    """Learns from the surprise in each of a run of quarter hours; NaN where it is not known."""

    def __init__(self, surprises_kw: Floats, count: int) -> None:
        """`count` is the number of quarter hours in a forecast."""
        padded = np.r_[np.full(_BEFORE, np.nan), surprises_kw, np.full(count, np.nan)]
        windows = np.lib.stride_tricks.sliding_window_view(padded, _BEFORE + count)
        self._ahead = windows[:, _BEFORE:]
        self._seen = present_surprises_kw(windows[:, : _BEFORE + 1])
        self.persistence = self._fit(count)

    def _fit(self, count: int) -> Floats:
        """Least squares for each lead, drawn towards the assumed shares."""
        usable = ~np.isnan(self._ahead[:, 0])
        seen, ahead = self._seen[usable], self._ahead[usable]
        assumed = assumed_persistence(count)
        if not seen.any():
            return assumed
        known = ~np.isnan(ahead)
        size = len(SPANS)
        products = np.einsum("ti,tj->tij", seen, seen).reshape(len(seen), -1)
        prior = _PRIOR_QUARTERS * (seen.T @ seen / len(seen) + 1e-6 * np.eye(size))
        normal = (known.T @ products).reshape(count, size, size) + prior
        moments = np.nan_to_num(ahead).T @ seen + assumed.T @ prior
        return np.asarray(np.linalg.solve(normal, moments[..., None])[..., 0].T)

    def lasting_kw(self, seen_kw: Floats, count: int) -> Floats:
        """By lead, what is left of those present surprises.

        What was learned from small ones says nothing of a large one: a ripple teaches that a dip
        is followed by a rise. So the part beyond any on record lasts as it is assumed to.
        """
        most_kw = np.abs(self._seen).max(axis=0, initial=0.0)
        usual_kw = seen_kw.clip(-most_kw, most_kw)
        learned_kw = usual_kw @ self.persistence[:, :count]
        return np.asarray(learned_kw + (seen_kw - usual_kw) @ assumed_persistence(count))

    def errors_kw(self, origins: list[int], count: int) -> Floats:
        """By lead, how wrong a forecast made in each of those quarter hours would have been."""
        return np.asarray(
            self._ahead[origins, :count] - self._seen[origins] @ self.persistence[:, :count]
        )
