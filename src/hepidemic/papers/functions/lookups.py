"""The functions of a claims file that look up a printed value, or a part of another command's JSON."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hepidemic.analysis import analyse
from hepidemic.arrays import Array
from hepidemic.data import trends
from hepidemic.errors import ComputationError, InputError, suggest
from hepidemic.model import Formula
from hepidemic.papers.evaluation import claims_function, evaluate
from hepidemic.papers.functions import lists
from hepidemic.papers.grammar import flat_name
from hepidemic.papers.setting import Setting


def _text(tree: Formula, setting: Setting) -> str:
    """Several texts in a list are the steps of one path."""
    words = evaluate(tree, setting).ravel().tolist()
    if not all(isinstance(word, str) for word in words):
        raise InputError("text in quotes is needed here", hint="Write, for example, printed('r0').")
    return ".".join(words)


def _follow(node: Any, steps: Sequence[str], path: str) -> Array:
    """A key may hold dots, as "0.025" does. A list's items are counted from 1, and * is every item."""
    if isinstance(node, list):
        node, steps = {str(i + 1): item for i, item in enumerate(node)}, steps or ["*"]
    if not steps and not isinstance(node, Mapping):
        return np.array([node], object if isinstance(node, str) else float)
    known = node if isinstance(node, Mapping) else {}
    if steps and steps[0] == "*" and known:
        return lists.joined([_follow(item, steps[1:], path) for item in known.values()])
    for count in range(len(steps), 0, -1):
        if (key := ".".join(steps[:count])) in known:
            return _follow(known[key], steps[count:], path)
    raise InputError(f'the results hold no value at "{path}"', hint=suggest(steps[0] if steps else "", known))


def _part(found: Mapping[str, Any], path: Formula, setting: Setting) -> Array:
    text = _text(path, setting)
    return _follow(found, text.split("."), text)


@claims_function
def printed(setting: Setting, claim: Formula) -> Array:
    """printed("id"): the numbers that the paper prints for a claim."""
    name, claims = _text(claim, setting), setting.folder.file.claims
    if name not in claims:
        raise InputError(f'there is no claim "{name}"', hint=suggest(name, claims))
    if isinstance(claims[name].printed, str | None):
        raise InputError(f'the claim "{name}" has no printed numbers')
    return np.array(claims[name].printed, float)[..., None]


@claims_function
def missing(setting: Setting) -> Array:
    """missing: a number that does not exist."""
    return np.array([np.nan])


@claims_function
def study(setting: Setting, name: Formula, path: Formula) -> Array:
    """study(name, "path"): a part of a study's results.json."""
    folder, key = setting.folder, flat_name(name)
    return _part(folder.cache(("json", key), lambda: folder.study(key).to_dict()), path, setting)


@claims_function
def analysis(setting: Setting, path: Formula) -> Array:
    """analysis("path"): a part of what `hepidemic analyse --json` gives, without its algebra."""
    found = setting.cache("analysis", lambda: analyse(setting.alone("analysis"), algebra_seconds=0).to_dict())
    return _part(found, path, setting)


@claims_function
def globally_stable(setting: Setting, kind: Formula) -> Array:
    """globally_stable("endemic" or "disease_free"): 1 with a verified proof, and 0 with a counterexample."""
    wanted = _text(kind, setting)
    if wanted not in ("endemic", "disease_free"):
        raise InputError(f'there is no kind of equilibrium "{wanted}"', hint='Write "endemic" or "disease_free".')
    found = setting.cache("proofs", lambda: analyse(setting.alone("globally_stable"), contours=[], algebra_seconds=20))
    verdicts = [each.globally_stable for each in found.equilibria if each.kind == wanted]
    if None in verdicts and True not in verdicts:
        raise ComputationError("neither a proof of global stability nor a counterexample was found")
    return np.array([float(any(verdicts))])


@claims_function
def trend(setting: Setting, values: Formula, path: Formula, upper: Formula | None = None) -> Array:
    """trend(list, "path", upper): a part of what `hepidemic trend --json` gives."""

    def curves() -> dict[str, Any]:
        bound = lists.single(evaluate(upper, setting), "upper") if upper else None
        return trends.trend(lists.constant(evaluate(values, setting), "the values").ravel(), upper=bound).to_dict()

    return _part(setting.cache(("trend", values, upper), curves), path, setting)
