"""Expressions as straight-line LLVM functions."""

from collections.abc import Mapping, Sequence

from hepidemic.engine.ir import Code, Value
from hepidemic.model.graph import Expr, needed

_INTRINSICS = {"abs": "fabs", "min": "minimum", "max": "maximum"}
_INLINE = 120  # operations; a longer function is called, because its copies would compile slowly


def hoisted(outputs: Sequence[Expr]) -> list[Expr]:
    """The largest parts of some expressions that depend on parameters alone."""
    varying = [node for node in needed(outputs) if not node.inputs <= {"p"}]
    used = [*outputs, *(arg for node in varying for arg in node.args)]
    return [node for node in dict.fromkeys(used) if node.inputs == {"p"}]


def kernel(
    name: str,
    lanes: int,
    inputs: Sequence[str],
    outputs: Sequence[Expr],
    constants: Sequence[Expr] = (),
    *,
    inline: bool,
) -> str:
    """`name(*inputs, out)`. Hoisted `constants` are read from the input called "c"."""
    code = Code(name, lanes)
    arrays = {each: code.argument(each) for each in (*inputs, "out")}
    slots = {node: ("c", position) for position, node in enumerate(constants)}
    values: dict[Expr, Value] = {}
    wanted: dict[Expr, list[int]] = {}
    for position, output in enumerate(outputs):
        wanted.setdefault(output, []).append(position)

    def use(node: Expr) -> Value:
        """Inputs are loaded at first use and outputs stored at once, to keep few values alive."""
        if node not in values:
            array, position = slots.get(node, node.slot)
            values[node] = arrays[array][position] if node.value is None else code.lift(node.value)
        return values[node]

    steps = needed(outputs, slots)
    for node in steps:
        if node.args and node not in slots:
            values[node] = _operation(code, node.op, [use(arg) for arg in node.args])
        for position in wanted.get(node, ()):
            arrays["out"][position] = use(node)
    return code.text("internal", "alwaysinline" if inline and len(steps) <= _INLINE else "noinline")


def _operation(code: Code, op: str, args: list[Value]) -> Value:
    a, b = args[0], args[-1]
    arithmetic: Mapping[str, str] = {
        "add": "__add__",
        "sub": "__sub__",
        "mul": "__mul__",
        "div": "__truediv__",
    }
    if op in arithmetic:
        return getattr(a, arithmetic[op])(b)
    match op:
        case "neg":
            return -a
        case "lt" | "le":
            return code.where(a < b if op == "lt" else a <= b, 1.0, 0.0)
        case "eq" | "ne":
            return code.where(a.equals(b), float(op == "eq"), float(op == "ne"))
        case "if":
            return code.where(a.equals(0.0), b, args[1])
    return code.math(_INTRINSICS.get(op, op), *args)
