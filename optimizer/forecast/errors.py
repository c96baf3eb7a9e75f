"""What a site's own past forecast errors say of the next hours.

A surprise is the load less that of the typical day, as it was forecast. Two things are learned from
past surprises: how much of the present one will last, and what errors are left after that.
"""

import numpy as np

from optimizer.arrays import Floats

RECENT_QUARTERS = 5  # A judgement: longer than most spikes, and soon enough full of a real change.
# Until the site shows otherwise, half of the latest surprise passes within the hour, and the rest
# lasts for a working day, as does half of the recent one. This counts as a day of evidence.
_PASSES_H, _LASTS_H, _PRIOR_QUARTERS = 0.5, 9.0, 96


def assumed_persistence(count: int) -> Floats:
    """By lead, the shares of the latest and of the recent surprise that are still there."""
    lead_h = np.arange(count) / 4
    passing, lasting = np.exp(-lead_h / _PASSES_H), np.exp(-lead_h / _LASTS_H)
    return np.array([(lasting + passing) / 2, (lasting - passing) / 2])


class PastErrors:
    """Learns from the surprise in each of a run of quarter hours; NaN where it is not known."""

    def __init__(self, surprises_kw: Floats, count: int) -> None:
        """`count` is the number of quarter hours in a forecast."""
        padded = np.r_[np.full(RECENT_QUARTERS, np.nan), surprises_kw, np.full(count, np.nan)]
        windows = np.lib.stride_tricks.sliding_window_view(padded, RECENT_QUARTERS + count)
        self._ahead = windows[:, RECENT_QUARTERS:]
        recent_kw = np.median(windows[:, : RECENT_QUARTERS + 1], axis=1)
        self._seen = np.column_stack([self._ahead[:, 0], recent_kw])
        self.persistence = self._fit(count)

    def _fit(self, count: int) -> Floats:
        """Least squares for each lead, drawn towards the assumed shares."""
        usable = ~np.isnan(self._seen).any(axis=1)
        seen, ahead = self._seen[usable], self._ahead[usable]
        assumed = assumed_persistence(count)
        if not seen.any():
            return assumed
        known = ~np.isnan(ahead)
        products = np.einsum("ti,tj->tij", seen, seen).reshape(-1, 4)
        prior = _PRIOR_QUARTERS * (seen.T @ seen / len(seen) + 1e-6 * np.eye(2))
        normal = (known.T @ products).reshape(count, 2, 2) + prior
        moments = np.nan_to_num(ahead).T @ seen + assumed.T @ prior
        return np.asarray(np.linalg.solve(normal, moments[..., None])[..., 0].T)

    def errors_kw(self, origins: list[int], count: int) -> Floats:
        """By lead, how wrong a forecast made in each of those quarter hours would have been."""
        return np.asarray(
            self._ahead[origins, :count] - self._seen[origins] @ self.persistence[:, :count]
        )
