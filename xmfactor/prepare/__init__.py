"""xarray in: axes, calendar, seasons, weights and masks. Each step can be undone."""
