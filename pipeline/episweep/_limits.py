"""The largest input that episweep accepts. docs/configuration.md states each limit."""

MAX_CELLS = 100_000
MAX_REPLICATES = 10_000_000
MAX_FORECAST_ROWS = 1_000
MAX_GROUPS = 40

# Of a YAML file with its aliases written out, and of what a cell's interpolations stand for.
MAX_CHARACTERS = 250_000
MAX_VALUES = 10_000
MAX_NESTING = 32
MAX_INTERPOLATIONS = 1_000

MAX_FORMULA_CHARACTERS = 10_000
MAX_FORMULA_OPERANDS = 500
MAX_FORMULA_DEPTH = 20
MAX_DERIVATIVE_OPERANDS = 10_000
MAX_EXPANDED_TERMS = 1_000


def bracket_depth(text: str) -> int:
    """How deep brackets of any kind nest. Parsers recurse, so this is asked before they run."""
    depth = deepest = 0
    for character in text:
        if character in "([{":
            depth += 1
            deepest = max(deepest, depth)
        elif character in ")]}":
            depth = max(depth - 1, 0)
    return deepest
