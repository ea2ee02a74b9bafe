"""Backtests: forecasts from past origins, scored beside the usual baselines."""
