"""The user's names and labels are shown as they were written."""

import html
import io
import re

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support.cases import noisy_walk

import singular_kalman as sk
from singular_kalman import parts

NAMES = ["US$ per CA$", r"$\nonsense{$", r"a\$b", "_x^2 & 5% <b>#1"]
Y = noisy_walk(6)


def shown_in(figure):
    """Return each piece of plain text that a figure draws. A formula is drawn letter by letter."""
    file = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(file, format="svg")
    return [html.unescape(x) for x in re.findall(r"<text[^>]*>([^<]*)</text>", file.getvalue())]


def model_with_state(name):
    level = parts.level(1.0) + parts.noise(1.0)
    return sk.Model(level.initial, level.transition, sk.Conditional(1, cov=1), names=[name])


PLOTS = {
    "a signal": lambda model, y, ax: sk.plot.estimates(sk.smooth(model, y), ax=ax),
    "a state": lambda model, y, ax: sk.plot.estimates(sk.smooth(model, y), state=0, ax=ax),
    "a forecast": lambda model, y, ax: sk.plot.forecast(sk.forecast(model, y, 2), ax=ax),
    "a component": lambda model, y, ax: sk.plot.components(sk.smooth(model, y), axes=[ax]),
}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("plot", PLOTS)
def test_a_name_is_no_formula(plot, name):
    ax = Figure().subplots()
    PLOTS[plot](model_with_state(name), pd.Series(Y, name=name), ax)
    assert name in shown_in(ax.figure)
    with matplotlib.rc_context({"text.usetex": True}):
        ax = Figure().subplots()
        PLOTS[plot](model_with_state(name), pd.Series(Y, name=name), ax)
    assert not ax.yaxis.label.get_usetex()
    assert ax.get_legend().get_texts()[-1].get_text() == r"95\% interval"


def test_the_user_may_still_put_a_formula_in_its_place():
    result = sk.smooth(model_with_state("x"), pd.Series(Y, name="cost_2 ($)"))
    ax = sk.plot.estimates(result, ax=Figure().subplots())
    ax.set_ylabel(r"$\mu$")
    assert r"$\mu$" not in shown_in(ax.figure)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"${i}_ to ${i + 1}_" for i in range(6)]),
        pd.MultiIndex.from_product([["$a", "$b"], ["$", "_", "^"]]),
        pd.interval_range(0, 6),
    ],
)
def test_labels_of_rows_are_no_formulas(index):
    result = sk.filter(model_with_state("x"), pd.Series(Y, index))
    ax = sk.plot.estimates(result, ax=Figure().subplots())
    axes = sk.plot.diagnostics(result, lags=2, axes=Figure().subplots(1, 3))
    for figure in (ax.figure, axes[0].figure):
        assert set(map(str, index[1:])) <= set(shown_in(figure))


def test_a_sensor_named_false_is_not_the_first():
    sensors = sk.Conditional([[1], [1]], cov=np.eye(2))
    model = sk.Model(sk.Gaussian([0], cov=1), sk.Conditional(1, cov=1), sensors)
    result = sk.smooth(model, pd.DataFrame({True: Y, False: -Y}))
    labels = [
        sk.plot.estimates(result, sensor=key, ax=Figure().subplots()).get_ylabel()
        for key in (0, False)
    ]
    assert labels == ["True", "False"]


@pytest.mark.parametrize("name", NAMES)
def test_a_notebook_shows_a_name_as_text(name):
    model = model_with_state(name)
    y = pd.Series(Y, name=name)
    for thing in (model, sk.smooth(model, y), sk.forecast(model, y, 1)):
        table = thing._repr_html_()
        assert html.escape(name) in table
        assert re.match(r'<table class="[^"]*mathjax_ignore', table)
