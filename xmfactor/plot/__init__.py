"""Figures of fits, regressions, outlooks and backtests. Matplotlib is imported only to draw."""

from xmfactor.plot.methods import FitPlots, JointPlots
from xmfactor.plot.outlooks import outlook, regression
from xmfactor.plot.scores import backtest, reliability, skill_map

__all__ = [
    "FitPlots",
    "JointPlots",
    "backtest",
    "outlook",
    "regression",
    "reliability",
    "skill_map",
]
