"""Guess the mode of each row from the data alone, for a chain to start from.

Nothing is known here of what the modes mean. They may differ in the level of the data, in its trend
or in its roughness, over any span of rows. So three *views* of the data are formed, as moving
averages of a random width: of x, of the increments Δx / √Δt, and (in logs) of the squared
increments. Each guess clusters the rows by k-means on another choice of these features.
"""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np
from scipy.cluster.vq import kmeans2, vq
from scipy.ndimage import uniform_filter1d
from scipy.optimize import linear_sum_assignment

from pymc_ssde.chain.initialisation.autoregression import autoregressive_modes
from pymc_ssde.chain.initialisation.matching import renumbered
from pymc_ssde.chain.state.imputation import known_entries
from pymc_ssde.reading.terms import Kind, ProcessTerms

_MAX_COLUMNS = 8  # Further columns of one variable are ignored.
_MAX_ALONE = 6  # So many columns get a guess of their own.
_MAX_CLUSTERED = 2_000  # k-means runs on a sample of about so many rows.
# These weigh the level, roughness and trend in a row's score, and each further column counts less.
# They are unequal so that no symmetry of the data makes two modes tie.
_VIEW_WEIGHTS, _COLUMN_DECAY = (1.0, 0.29, 0.11), 0.37
_MAX_REGROUPINGS, _WORSE = 12, 0.1  # A regrouping may lose so many nats for each row.
_NEW = 0.1  # A new split of two modes must change this share of the rows.
_WIDEST = 64  # A moving average spans at most about so many rows.


def _by_row(rows: np.ndarray, values: np.ndarray, n_rows: int) -> np.ndarray:
    """Arrange values in a table with a line for each row, padded with NaN."""
    order = np.argsort(rows, kind="stable")
    rows, values = rows[order], values[order]
    columns = np.arange(len(rows)) - np.searchsorted(rows, rows)
    table = np.full((n_rows, min(columns.max(initial=-1) + 1, _MAX_COLUMNS)), np.nan)
    kept = columns < _MAX_COLUMNS
    table[rows[kept], columns[kept]] = values[kept]
    return table


def _observations(terms: ProcessTerms) -> Iterator[np.ndarray]:
    """Yield each observed variable of the process as a table, with the rows in sorted order."""
    process, n_rows = terms.process, terms.process.timeline.n_rows
    row_indices = (np.cumsum(~process.timeline.added) - 1)[process.timeline.rank]
    for diffusion in process.diffusions:
        if diffusion.observed is not None:
            rows = row_indices[np.nonzero(~diffusion.hidden)[0]]
            values = terms.graph.value(terms.values[diffusion.observed])
            yield _by_row(rows, np.ravel(values), n_rows)
    for term in terms.related:
        rows = term.pairs if term.rows is None else term.rows.ravel()
        if term.observed is None or rows is None or not len(rows):
            continue
        rows = row_indices[terms.user_rows(term, rows)]
        values = np.ma.filled(terms.graph.value(term.observed), np.nan).ravel()
        if (known := known_entries(terms, term)) is not None and term.kind is Kind.GAUSSIAN:
            values = known.ravel()
        elif known is not None:  # PyMC lists the missing entries first.
            values, rows = values, rows[-len(values) :]
        if len(values) % len(rows) == 0:
            yield _by_row(np.repeat(rows, len(values) // len(rows)), values, n_rows)


def _standardised(columns: np.ndarray) -> np.ndarray:
    """Standardise each column after clipping its extremes, and put 0 where a value is missing."""
    with warnings.catch_warnings(action="ignore"):
        columns = np.clip(columns, *np.nanquantile(columns, [0.002, 0.998], axis=0))
        spread = np.nanstd(columns, axis=0)
        return np.nan_to_num((columns - np.nanmean(columns, 0)) / np.where(spread > 0, spread, 1))


def _normalised(points: np.ndarray) -> np.ndarray:
    """Give each column mean 0 and, unless it is constant, variance 1."""
    return (points - points.mean(0)) / np.maximum(points.std(0), 1e-9)


def _cut(values: np.ndarray) -> float:
    """Return the threshold at which k-means splits some numbers in two."""
    cut = values.mean()
    for _ in range(8 if values.min() < cut < values.max() else 0):
        cut = (values[values > cut].mean() + values[values <= cut].mean()) / 2
    return float(cut)


class Guesser:
    """Guesses the modes of one process by clustering features of its data."""

    def __init__(self, terms: ProcessTerms) -> None:
        rows, self._n_modes = terms.process.rows, terms.process.n_modes
        self._are_rows = ~terms.process.timeline.added
        self._row_of_node, times = np.cumsum(self._are_rows) - 1, rows.times[self._are_rows]
        self._series = np.repeat(np.arange(len(rows.first) - 1), np.diff(rows.first))[
            self._are_rows
        ]
        data = np.hstack([np.zeros((len(times), 1)), *_observations(terms)])
        data = data[:, 1:] if data.shape[1] > 1 else data
        gaps = np.diff(times, prepend=0.0)[:, None]
        changes = np.diff(data, axis=0, prepend=np.nan) / np.sqrt(np.where(gaps > 0, gaps, np.nan))
        self._level, self._trend = _standardised(data), _standardised(changes)
        self._is_missing = np.isnan(data)

    def _views(self, width: int) -> list[np.ndarray]:
        """Return the level, roughness and trend of the data, averaged over about `width` rows."""

        def smooth(columns: np.ndarray, width: int) -> np.ndarray:
            return uniform_filter1d(columns, width, axis=0, mode="nearest")

        roughness = np.log(np.maximum(smooth(self._trend**2, width + 2), 0) + 1e-4)
        return [smooth(self._level, width), roughness, smooth(self._trend, width + 1)]

    def _means(self, columns: np.ndarray, classes: np.ndarray, count: int) -> np.ndarray:
        """Return the mean of the columns in each of `count` classes, or 0 for an empty class."""
        sums = np.stack([np.bincount(classes, column, count) for column in columns.T], axis=1)
        return sums / np.maximum(np.bincount(classes, minlength=count), 1)[:, None]

    def _clustering_features(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield features to cluster: each view alone, each column alone, then random mixtures."""
        (n_rows, n_columns), n_series = self._level.shape, self._series[-1] + 1
        widest = 1 + np.clip(n_rows / (10 * self._n_modes), 1, _WIDEST)
        for view, most in enumerate((0.3, 1, 1)):
            yield _normalised(self._views(int(widest ** rng.uniform(0, most)))[view])
        for column in rng.permutation(n_columns)[: _MAX_ALONE * (n_columns > 1)]:
            views = self._views(int(widest ** rng.uniform(0.6, 1)))
            yield _normalised(np.stack([view[:, column] for view in views], axis=1))
        while True:
            points = np.hstack(self._views(int(widest ** rng.random())))
            if n_series > 1 and rng.random() < 0.5:
                points = points - self._means(points, self._series, n_series)[self._series]
            yield _normalised(points) * rng.dirichlet(np.full(points.shape[1], 0.3)) ** 0.5

    def guesses(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield guesses of the mode at every node, without end.

        All series share the clusters, and so their numbering. A node that only ends an exposure
        takes the mode of the row before it.
        """
        n_rows = len(self._series)
        for points in self._clustering_features(rng):
            # Data that take few values, or none, still have to fill every cluster.
            points = points + 1e-3 * uniform_filter1d(rng.normal(size=points.shape), 9, axis=0)
            some = points[
                rng.integers(n_rows, size=_MAX_CLUSTERED // 4 + min(n_rows, _MAX_CLUSTERED))
            ]
            if len(np.unique(some[:, 0])) < self._n_modes:
                yield rng.integers(self._n_modes, size=n_rows)[self._row_of_node]
                continue
            with warnings.catch_warnings(action="ignore"):  # Empty clusters do no harm.
                centres = kmeans2(some, self._n_modes, minit="++", rng=rng)[0]
            yield vq(points, centres)[0].astype(np.int64)[self._row_of_node]

    def by_autoregression(self, rng: np.random.Generator) -> list[np.ndarray]:
        """Return the distinct guesses of a switching autoregression, with the likeliest first."""
        data = np.where(self._is_missing, np.nan, self._level)[:, self._level.any(axis=0)]
        if not data.size:
            return []
        found = autoregressive_modes(data[:, :_MAX_COLUMNS], self._series, self._n_modes, rng)
        return [own[self._row_of_node] for own in found]

    def scores(self) -> np.ndarray:
        """Return a score for each node, from the level of the data and, less, their roughness."""
        columns = _COLUMN_DECAY ** np.arange(self._level.shape[1])
        by_view = np.array([_normalised(view) @ columns for view in self._views(1)])
        return np.dot(_VIEW_WEIGHTS, by_view)[self._row_of_node]

    def _misfit(self, feature: np.ndarray, modes: np.ndarray) -> float:
        """Return minus the log-likelihood of a feature that is normal within each mode."""
        n_modes, counts = self._n_modes, np.bincount(modes, minlength=self._n_modes)
        errors = feature - self._means(feature[:, None], modes, n_modes)[modes, 0]
        variances = (np.bincount(modes, errors**2, n_modes) + 1e-2) / (counts + 1)
        return float(counts @ (np.log(variances) / 2 - np.log(np.maximum(counts, 1) / len(modes))))

    def regroupings(self, modes: np.ndarray) -> list[np.ndarray]:
        """Return other groupings of the nodes into modes, with the most plausible first.

        Each splits a mode in two, by the feature that best tells the modes apart, and then merges
        two of the groups. So it moves a part of one mode to another, or gives it a mode of its own.
        """
        modes, n_modes = modes[self._are_rows], self._n_modes
        visit = len(modes) / (1 + np.count_nonzero(np.diff(modes)))
        features = _normalised(np.hstack(self._views(int(min(visit / 4, _WIDEST)) | 1)))
        between = self._means(features, modes, n_modes)[modes].var(axis=0)
        feature, found = features[:, between.argmax()], []
        for mode in np.unique(modes):
            split = np.where(
                (modes == mode) & (feature > _cut(feature[modes == mode])), n_modes, modes
            )
            for kept, merged in itertools.combinations(range(n_modes + 1), 2):
                if (kept, merged) != (mode, n_modes):
                    labels = np.append(np.arange(n_modes), merged)
                    labels[merged] = kept
                    found.append((self._misfit(feature, labels[split]), labels, split))
        limit = self._misfit(feature, modes) + _WORSE * len(modes)
        found = sorted((own for own in found if own[0] < limit), key=lambda own: own[0])
        best = (
            renumbered(labels[split], modes, n_modes)
            for _, labels, split in found[:_MAX_REGROUPINGS]
        )
        return [own[self._row_of_node] for own in best if (own != modes).any()]

    def reallocations(self, modes: np.ndarray) -> list[np.ndarray]:
        """Return guesses in which two modes are merged and split anew, the clearest split first.

        A feature may tell two modes apart only once the rows of the others are set aside. It is
        averaged over stretches of the merged mode, which last about as long as a visit.
        """
        modes, n_rows = modes[self._are_rows], len(self._series)
        length = int(min(2 * n_rows / (1 + np.count_nonzero(np.diff(modes))), _WIDEST))
        features, found = np.hstack(self._views(3)), []
        for pair in itertools.combinations(np.unique(modes), 2):
            rows = np.flatnonzero(np.isin(modes, pair))
            breaks = (np.diff(rows) > 1) | (np.diff(self._series[rows]) > 0)
            since = rows - np.maximum.accumulate(rows * np.append(True, breaks))
            stretches = np.cumsum(since % length == 0) - 1
            own = _normalised(features[rows])
            for column, means in enumerate(self._means(own, stretches, stretches[-1] + 1).T):
                upper = (means[stretches] > _cut(means[stretches])).astype(int)
                explained = self._means(own[:, [column]], upper, 2)[upper].var()
                found.append((explained, rows, np.take(pair, upper)))
            found = sorted(found, key=lambda own: -own[0])[:_MAX_REGROUPINGS]
        guesses = [modes.copy() for _ in found]
        for guess, (_, rows, new) in zip(guesses, found, strict=True):
            guess[rows] = new
        guesses = [renumbered(own, modes, self._n_modes) for own in guesses]
        return [own[self._row_of_node] for own in guesses if (own != modes).mean() > _NEW]

    def aligned(self, modes: np.ndarray) -> np.ndarray:
        """Renumber the modes within each series, so that a mode looks alike in all series."""
        n_series, n_modes = self._series[-1] + 1, self._n_modes
        every, modes = self._series[self._row_of_node] * n_modes + modes, modes[self._are_rows]
        points, cells = np.hstack(self._views(1)[:2]), self._series * n_modes + modes
        means = self._means(points, cells, n_series * n_modes)
        noise = np.maximum((points - means[cells]).std(0), 1e-9)
        means = (means / noise).reshape(n_series, n_modes, -1)
        counts = np.bincount(cells, minlength=n_series * n_modes).reshape(n_series, n_modes)
        common, labels = means[counts.min(axis=1).argmax()], np.empty_like(counts)
        for _ in range(3):
            distances = np.square(means[:, :, None] - common).sum(-1) * counts[..., None]
            labels[:] = [linear_sum_assignment(own)[1] for own in distances]
            common = self._means(points / noise, labels.ravel()[cells], n_modes)
        return renumbered(labels.ravel()[every], every % n_modes, n_modes)


def voted(guesses: list[np.ndarray], n_modes: int, rng: np.random.Generator) -> np.ndarray:
    """Return the mode that most guesses have around each row, over up to a typical visit."""
    votes = sum(rng.uniform(0.7, 1) * (own[:, None] == np.arange(n_modes)) for own in guesses)
    visit = len(guesses[0]) / (1 + np.count_nonzero(np.diff(guesses[0])))
    width = int(min(visit, _WIDEST) ** rng.uniform(0.5, 1)) | 1
    return uniform_filter1d(votes, width, axis=0, mode="nearest").argmax(axis=1)
