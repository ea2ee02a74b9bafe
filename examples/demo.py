"""Fit the sample of Pacific winds, print what was found, and save the fit and a picture."""

from pathlib import Path

import xmfactor

winds = xmfactor.datasets.load_winds()
fit = winds.mfactor.fit("uwnd", seasonal="anomaly", weights="coslat")
print(fit.summary())

folder = Path("demo")
folder.mkdir(exist_ok=True)
fit.save(folder / "fit.nc")
fit.plot().savefig(folder / "fit.png", dpi=150)
print(f"\nWrote {folder / 'fit.nc'} and {folder / 'fit.png'}")
