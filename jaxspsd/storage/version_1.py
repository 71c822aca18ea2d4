"""Reading version 1 of the format, by rewriting its header as version 2 has it.

Every array keeps its meaning, so a thing gives the results that it gave when it was saved.
"""

from typing import Any

import numpy as np

from ..systems.vecchia.pattern import BLOCK
from .archive import Arrays, FormatError

# The models whose rows depend on the sketch and on themselves alone.
_ROWWISE = ("nystrom", "diagonal_nystrom")
_GP_KINDS = {
    "none": "low_rank_gp",
    "blocks": "block_gp",
    "neighbours": "vecchia_gp",
    "vecchia_blocks": "vecchia_block_gp",
}


def upgraded(thing: Any, arrays: Arrays) -> Any:
    """The header's `thing`, in version 2. Any arrays that it lacked join `arrays`."""
    try:
        if thing["kind"] == "approximation":
            return thing | {"is_rowwise": thing["model"] in _ROWWISE}
        if thing["kind"] == "vecchia":
            return thing | _plan(thing, arrays)
        return (
            _gp(dict(thing), arrays) if thing["kind"] == "gaussian_process" else thing
        )
    except (KeyError, IndexError, TypeError, ValueError, AttributeError):
        raise FormatError(
            "it is damaged: its `thing` is not one of version 1"
        ) from None


def _added(arrays: Arrays, name: str, value: Any, dtype: Any) -> str:
    arrays[f"version 2 {name}"] = np.asarray(value, dtype)
    return f"version 2 {name}"


def _plan(thing: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """The rest of a plan. Version 1 stored no key, and any will do to choose columns."""
    return {
        "seed": _added(arrays, "seed", [0, 0], np.int32),
        "rank_asked": arrays[thing["factor"]].shape[1],
        "dense_up_to": thing["neighbours_asked"] + BLOCK,
    }


def _gp(thing: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    local, evidence = dict(thing.pop("local")), dict(thing.pop("evidence"))
    kind, dtype = _GP_KINDS[local.pop("kind")], arrays[thing["weights"]].dtype
    if "noise" in local:
        local["row_noise"] = local.pop("noise")
    thing |= local | {"kind": kind}
    if {"running": True, "fixed": False}[evidence.pop("kind")]:
        is_diagonal = evidence.pop("has_diagonal_residual")
        thing |= {
            "likelihood_error": evidence.pop("likelihood_error"),
            "sums": evidence,
        }
        model = "diagonal_nystrom" if is_diagonal else "nystrom"
    else:
        thing |= {"likelihood_error": _added(arrays, "zero", 0, dtype), "sums": None}
        model, is_diagonal = evidence["model"], False
    if kind == "low_rank_gp":
        thing["has_diagonal_residual"] = is_diagonal
    if kind in ("low_rank_gp", "block_gp"):
        thing["model"] = model
    else:
        thing |= _plan(thing, arrays)
    if kind == "vecchia_block_gp":
        thing["share"] = _added(arrays, "one", 1, dtype)
    if (learning := thing["learning"]) is not None:
        steps = _added(arrays, "steps", len(arrays[learning["history"]]), np.int32)
        thing["learning"] = learning | {"steps": steps}
    return thing
