"""The results of `fit` and `em` as nodes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._fitting.em.learned import Learned
from .._fitting.ranking import Rank, Ranking
from .._fitting.result import Fit, Fits
from .._model.gaussians.checks import count
from .archive import Node, Reader, Writer, checked
from .indexes import read_float, read_names, write_float, write_names
from .models import read_model, read_model_or_reduced, write_model, write_model_or_reduced

_CRITERIA = ("log_likelihood", "aicc", "bic")


def _require_shape(name: str, array: Any, shape: tuple[int, ...]) -> None:
    if array.shape != shape:
        raise ValueError(f"a fit's {name} has the shape {array.shape}, and not {shape}")


def _write_rank(rank: Rank) -> Node:
    criteria = {name: write_float(getattr(rank, name)) for name in _CRITERIA}
    return rank._asdict() | criteria


def _read_rankings(node: Node, batch: tuple[int, ...]) -> tuple[Ranking, ...]:
    def read_rank(row: Node) -> Rank:
        return Rank(
            name=checked(row["name"], str),
            parameters=checked(row["parameters"], int),
            converged=checked(row["converged"], bool),
            **{name: read_float(row[name]) for name in _CRITERIA},
        )

    if len(checked(node, list)) != math.prod(batch):
        raise ValueError(f"a fit of shape {batch} has the candidates of {len(node)} series")
    return tuple(tuple(map(read_rank, checked(rows, list))) for rows in node)


def write_fit(fit: Fit, writer: Writer) -> Node:
    node = {
        "model": write_model_or_reduced(fit.model, writer),
        "names": write_names(fit.names, writer),
        "params": writer.array(fit.params),
        "cov": writer.array(fit.cov),
        "standard_errors": writer.array(fit.standard_errors),
        "held_fixed": list(fit._held),
    }
    if fit._rankings is not None:
        node["candidates"] = [list(map(_write_rank, ranking)) for ranking in fit._rankings]
    are_separate = isinstance(fit, Fits)
    if not are_separate:
        return node | {
            "type": "fit",
            "log_likelihood": write_float(fit.log_likelihood),
            "converged": bool(fit.converged),
            "message": fit.message,
            "steps_with_data": int(fit._size),
        }
    messages = np.broadcast_to(np.asarray(fit.message), fit.params.shape[:-1])
    return node | {
        "type": "separate fits",
        "log_likelihood": writer.array(fit.log_likelihood),
        "converged": writer.array(fit.converged),
        "message": [str(message) for message in messages.flat],
        "steps_with_data": writer.array(fit._size),
    }


def _read_outcomes(node: Node, reader: Reader, batch: tuple[int, ...]) -> dict[str, Any]:
    """Read the fields that separate fits have for each series."""
    messages = [checked(message, str) for message in checked(node["message"], list)]
    outcomes = {
        "log_likelihood": reader.floats(node["log_likelihood"]),
        "converged": reader.array(node["converged"]).astype(bool, casting="no"),
        "message": np.array(messages, object).reshape(batch),
        "_size": reader.floats(node["steps_with_data"]),
    }
    for name, array in outcomes.items():
        _require_shape(name, array, batch)
    return outcomes


def read_fit(node: Node, reader: Reader) -> Fit:
    names = read_names(node["names"], reader)
    params = reader.floats(node["params"])
    cov = reader.floats(node["cov"])
    errors = reader.floats(node["standard_errors"])
    are_separate = node["type"] == "separate fits"
    batch = params.shape[:-1] if are_separate else ()
    p = len(names)
    _require_shape("params", params, (*batch, p))
    _require_shape("cov", cov, (*batch, p, p))
    _require_shape("standard_errors", errors, (*batch, p))

    model = read_model_or_reduced(node["model"], reader)
    shared = {"model": model, "params": params, "cov": cov, "_names": names, "_errors": errors}
    shared["_held"] = tuple(checked(x, str) for x in checked(node.get("held_fixed", []), list))
    if "candidates" in node:
        shared["_rankings"] = _read_rankings(node["candidates"], batch)
    if are_separate:
        return Fits._make(**shared, **_read_outcomes(node, reader, batch))
    return Fit._make(
        **shared,
        log_likelihood=read_float(node["log_likelihood"]),
        converged=checked(node["converged"], bool),
        message=checked(node["message"], str),
        _size=count("steps_with_data", node["steps_with_data"], 1),
    )


def write_learned(learned: Learned, writer: Writer) -> Node:
    return {
        "type": "learned",
        "model": write_model(learned.model, writer),
        "log_likelihood": write_float(learned.log_likelihood),
        "history": writer.array(learned.history),
        "converged": bool(learned.converged),
        "iterations": learned.iterations,
        "message": learned.message,
    }


def read_learned(node: Node, reader: Reader) -> Learned:
    return Learned._make(
        model=read_model(node["model"], reader),
        log_likelihood=read_float(node["log_likelihood"]),
        history=reader.floats_or_none(node["history"]),
        converged=checked(node["converged"], bool),
        iterations=checked(node["iterations"], int),
        message=checked(node["message"], str),
    )
