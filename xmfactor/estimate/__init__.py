"""The estimator: Algorithm 1, its rank rules and its solvers. Start at ``algorithm``."""
