"""The README's example: the modes of the sample winds, and the forecast of an index."""

from pathlib import Path

import xmfactor

data = xmfactor.datasets.load_winds().uwnd
fit = data.mfactor.fit(seasonal="anomaly", weights="coslat")
print(fit)

nino34 = {"lat": slice(-5, 5), "lon": slice(190, 240)}
index = fit.forecast(9, region=nino34, anomaly=True, window=3)
print("\nThree-month mean wind anomaly in the Niño 3.4 box, in m/s, with its 90% interval:\n")
print(index.to_pandas()[["forecast", "lower", "upper"]].round(2))

folder = Path("demo")
folder.mkdir(exist_ok=True)
fit.plot().savefig(folder / "fit.png", dpi=150)
fit.plot.plume(9, region=nino34, anomaly=True, window=3).savefig(folder / "forecast.png", dpi=150)
fit.save(folder / "fit.nc")
print("\nWrote demo/fit.png (the modes), demo/forecast.png (the index) and demo/fit.nc (the fit).")
