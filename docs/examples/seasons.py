"""Split the Mauna Loa CO₂ series into a trend and a season, and carry both into the future.

The data are public domain, by Keeling and Whorf, as statsmodels ships them.
"""

import matplotlib.pyplot as plt
from statsmodels.datasets import co2

import singular_kalman as sk
from singular_kalman import free, parts

y = co2.load_pandas().data["co2"].resample("MS").mean()["1990":]
fit = (parts.trend(free(), free()) + parts.seasonal(12, free()) + parts.noise(free())).fit(y)
print(fit)
# Two seasons of lags, and four variances, of which one only sets the scale.
print("Ljung–Box p-value:", sk.filter(fit.model, y).whiteness(24, fitted=3).p_value)

axes = sk.plot.components(sk.smooth(fit.model, y))
sk.plot.components(sk.forecast(fit.model, y, 48), axes=axes)
axes[0].set_title("CO₂ at Mauna Loa, in ppm")
plt.savefig("seasons.png")
