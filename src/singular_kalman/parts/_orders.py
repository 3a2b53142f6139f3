"""Orders in the place of coefficients, as in `arima(2, 1, 1)`, which other libraries take.

An order is an integer of Python or NumPy. A coefficient that is meant is a float or an array.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._model.description import Arguments

ARIMA_ORDERS = 3
"""(p, d, q). Those of the season have the period as a fourth."""


def is_order(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and int(value) >= 0


def _free(order: int) -> str:
    return f"free({order})" if order else "()"


def arima_of_orders(p: int, d: int, q: int) -> str:
    """Tell how to write the ARIMA model of these orders."""
    return (
        f"arima takes coefficients, and not orders. For the orders ({p}, {d}, {q}), write "
        f"arima({_free(p)}, {_free(q)}, free(), differences={d}), and fit that."
    )


def as_an_order(name: str, value: Any) -> str | None:
    """Tell what to write if the coefficients `name` were meant as orders, if they can be."""
    if is_order(value) and value > 0:
        return f"If {value} is meant as the order, pass {name}=free({value})."
    if type(value) not in (list, tuple) or not all(map(is_order, value)) or not any(value):
        return None
    has_period = len(value) == ARIMA_ORDERS + 1 and value[-1] > 1
    if has_period or (len(value) == ARIMA_ORDERS and name.startswith("seasonal")):
        P, D, Q = value[:ARIMA_ORDERS]
        period = f"period={value[-1]}" if has_period else "the period"
        return (
            f"For the seasonal orders {tuple(value)}, pass seasonal_ar={_free(P)}, "
            f"seasonal_differences={D}, seasonal_ma={_free(Q)} and {period}."
        )
    lags = [int(lag) for lag in value]
    if lags == sorted(set(lags)) and lags[0] > 0 and lags[-1] > 1:
        return (
            f"If it lists lags, as an order in statsmodels may, pass {name}=[free() if lag in "
            f"{lags} else 0.0 for lag in range(1, {lags[-1] + 1})]."
        )
    return None


def orders_of_call(arguments: Arguments) -> str | None:
    """Tell what to write if a call of `arima` begins with (p, d, q), as one argument or three."""
    ar = arguments["ar"]
    for orders in (ar, (ar, arguments["ma"], arguments["variance"])):
        is_triple = type(orders) in (list, tuple) and len(orders) == ARIMA_ORDERS
        if is_triple and all(map(is_order, orders)) and any(orders):
            return arima_of_orders(*orders)
    return None


def doubtful_moving_averages(arguments: Arguments, *names: str) -> Iterator[str]:
    """Point out the moving averages that look like orders. As coefficients they are valid."""
    for name in names:
        value = arguments[name]
        remedy = as_an_order(name, value)
        if remedy is not None:
            yield (
                f"{name}={value} is taken for coefficients, which are not invertible. {remedy} "
                "If coefficients are meant, write them as floats."
            )
