"""Fit a seasonal ARIMA model to the Mauna Loa CO₂ series, gaps included, and forecast it.

The data are public domain, by Keeling and Whorf, as statsmodels ships them.
"""

import matplotlib.pyplot as plt
from statsmodels.datasets import co2

import singular_kalman as sk
from singular_kalman import free, parts

y = co2.load_pandas().data["co2"].resample("MS").mean()
season = {"seasonal_ma": free(), "seasonal_differences": 1, "period": 12}
fit = parts.arima(ma=free(), variance=free(), differences=1, **season).fit(y)
ahead = sk.forecast(fit.model, y, 60)
print(fit, f"{y.isna().sum()} months are missing.", ahead.to_frame().head(3), sep="\n\n")

panels = [["forecast"] * 3, ["a", "b", "c"]]
figure, axes = plt.subplot_mosaic(panels, figsize=(10, 6), layout="constrained")
sk.plot.forecast(ahead, history=120, ax=axes["forecast"]).set(
    title="CO₂ at Mauna Loa", ylabel="ppm"
)
filtered = sk.filter(fit.model, y)
sk.plot.diagnostics(filtered, period=12, fitted=2, axes=[axes[name] for name in "abc"])
figure.savefig("co2.png")
