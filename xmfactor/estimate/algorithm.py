"""The paper's Algorithm 1, step by step. Every solver runs it, on its own view of the field.

``find_loadings`` is steps 1 to 16, and ``find_filters`` is steps 17 to 24. With ``robust=False``
they are the paper's as printed. By default, the ranks and the start of the iteration are chosen by
cross-validation on the field's leading rows and columns.

References:
    Z. Gao and R. S. Tsay (2025), "Denoising and Multilinear Projected-Estimation of
    High-Dimensional Matrix-Variate Factor Time Series", IEEE Transactions on Information Theory,
    doi:10.1109/TIT.2025.3594536.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from xmfactor.estimate import pca
from xmfactor.estimate.automatic_rank import automatic_rank, forecast_rank
from xmfactor.estimate.denoise import Denoising, choose_noise_rank, noise_filter
from xmfactor.estimate.iteration import Balance, Eigenbasis, Stop, iterate
from xmfactor.estimate.options import ForecastRule, Options, RatioRule, WhiteNoiseRule
from xmfactor.estimate.rank_rules import RankChoice, ratio_choice, white_noise_rank
from xmfactor.estimate.reduced import ReducedField, starting_values
from xmfactor.numerics.linalg import Spectra, leading, positive_signs
from xmfactor.numerics.types import SIDES, Array, Pair
from xmfactor.numerics.views import View


@dataclass(frozen=True)
class Loadings:
    """The rank, and the ordered directions whose leading ones are A and P."""

    choice: RankChoice
    initial: Spectra
    """The eigenvalues and eigenvectors before the iteration."""
    basis: Eigenbasis
    balance: Balance | None = None
    """The scaling that the iteration ran under, where strong noise called for one."""

    def pair(self, view: View) -> Pair:
        """A and P in the coordinates of ``view``, with each column's largest cell positive."""
        pair = leading(self.basis.spectra, self.choice.rank)
        rows, cols = (pair[s] * positive_signs(view.lift(s, pair[s])) for s in SIDES)
        return rows, cols


def find_loadings(view: View, options: Options, stop: Stop) -> Loadings:
    """A and P of Y_t = A X_t P' + E_t, for a stationary, centred field with white noise E_t."""
    reduced = ReducedField.of(view) if options.robust else None
    # 1: M1 and M2, and their eigenvectors.
    initial = reduced.lagged() if reduced and not view.has_moments else view.lagged
    # 2: the initial ranks.
    choice = choose_rank(view, initial, options, reduced)
    if choice.rank == (0, 0):
        return Loadings(choice, initial, Eigenbasis(initial))
    # 3-13: project onto one side and estimate the other, in turn.
    start, balance = starting_values(view, reduced, choice.rank) if reduced else (initial, None)
    basis = iterate(view, start, choice.rank, stop, balance)
    # 14: the paper's rank rule runs again, on the iterated eigenvectors.
    if isinstance(options.rank, WhiteNoiseRule):
        final = white_noise_rank(view, basis.spectra, options.rank, options.seed, "final")
        choice = replace(final, path=choice.path + final.path, initial=choice.rank)
    # 15-16: the loadings are the leading eigenvectors.
    return Loadings(choice, initial, basis, balance)


def find_filters(view: View, loadings: Pair, options: Options) -> Denoising:
    """W1 and W2, which give the factors as X_t = W1' Y_t W2 (step 25)."""
    # 17: S1 and S2, and their eigenvectors.
    noise = view.noise(loadings)
    # 18: the ranks of the strong noise.
    choice = choose_noise_rank(view, loadings, noise, options)
    # 19-24: the directions that are clear of that noise, and nearest to the loadings.
    rows, cols = map(noise_filter, loadings, leading(noise, choice.rank))
    return Denoising(choice, noise, view.exact_filters((rows, cols), loadings))


def estimate_loadings(view: View, options: Options, mean: Array, stop: Stop) -> Loadings:
    """The loadings by ``options.method``. Only alpha-PCA uses ``mean``, the mean field."""
    if options.method != "iterative":
        initial = view.lagged if options.uses_lags else pca.alpha_pca(view, mean, options.alpha)
        choice = choose_rank(view, initial, options)
        is_projected = options.method == "projected-pca" and choice.rank != (0, 0)
        spectra = pca.projected_pca(view, choice.rank) if is_projected else initial
        return Loadings(choice, initial, Eigenbasis(spectra))
    if options.robust and isinstance(options.rank, WhiteNoiseRule):
        # This rule needs the paper's own iteration. The fit is then as if its rank were given.
        choice = find_loadings(view, replace(options, robust=False), stop).choice
        return replace(find_loadings(view, replace(options, rank=choice.rank), stop), choice=choice)
    return find_loadings(view, options, stop)


def choose_rank(
    view: View, spectra: Spectra, options: Options, reduced: ReducedField | None = None
) -> RankChoice:
    """Apply ``options.rank``. A caller that has the view's reduced field may pass it."""
    rule = options.rank
    if isinstance(rule, tuple):
        return RankChoice(rule, "given", "The rank was given.")
    if isinstance(rule, WhiteNoiseRule):
        return white_noise_rank(view, spectra, rule, options.seed, "initial")
    if isinstance(rule, RatioRule):
        return ratio_choice(view, spectra, rule, options.method)
    if isinstance(rule, ForecastRule):
        return forecast_rank(ReducedField.of(view, rule.max_rank, rule.folds), rule)
    return automatic_rank(reduced or ReducedField.of(view))
