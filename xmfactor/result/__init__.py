"""FactorFit: labels put back on arrays, forecasts, backtests, and saving and loading."""
