"""One Dormand-Prince step for one model, generated as LLVM code with its equations inlined.

A state and its sensitivities are one vector of `width` numbers, so that the processor's vector units move
them together. Generating this takes milliseconds, where Numba would take seconds.

States that the data do not see, and that act on none that they see, are left out.

The step is a callback `void f(double t, double *y, double *p, double *out)`:
y: the vectors of the states, and then of their slopes.
p: the step, the floor of the errors and the model's arguments; then the vectors of the columns' sizes, and of
    each parameter's and N's derivatives by the columns.
out: the vectors of the new states and of their slopes; five for each seen state's interpolant; and the error.

The interpolation has the same form. t is a share of the step, y is the step's `out`, and it writes the
vectors of the seen states.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import sympy
from llvmlite import binding, ir

from episweep._models.functions import Expression
from episweep._solver.native import Equations
from episweep._solver.tableau import DENSE, ERROR, NODES, STAGES

PIECES = 5  # Of an interpolant.
_REAL, _INDEX = ir.DoubleType(), ir.IntType(32)
_FUSED = ("contract",)
_INTRINSICS = {sympy.exp: "exp", sympy.log: "log", sympy.sin: "sin", sympy.cos: "cos"}
_MOST_FACTORS = 4  # A whole power up to this is multiplied out.


def can_unroll(equations: Equations) -> bool:
    calls = set().union(*(expression.atoms(sympy.Function) for expression in equations.rhs))
    return not (equations.switch_times or equations.calendars) and all(
        call.func in _INTRINSICS for call in calls
    )


class Step:
    """The addresses stay valid while this object lives. `states` begins with those that are `seen`."""

    def __init__(self, equations: Equations, seen: Sequence[int], width: int) -> None:
        self.states = _acting_on(equations, seen)
        writer = _Writer(equations, self.states, len(seen), width)
        writer.write_step()
        writer.write_interpolation()
        machine = binding.Target.from_default_triple().create_target_machine(
            cpu=binding.get_host_cpu_name(),
            features=binding.get_host_cpu_features().flatten(),
            opt=2,
            jit=True,
        )
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(str(writer.module)), machine)
        self._engine.finalize_object()
        self.address = int(self._engine.get_function_address("step"))
        self.interpolation = int(self._engine.get_function_address("interpolation"))


def _acting_on(equations: Equations, seen: Sequence[int]) -> list[int]:
    states = list(seen)
    for state in states:  # It grows on the way.
        involved = equations.rhs[state].free_symbols
        states += [i for i, x in enumerate(equations.symbolic.states) if x in involved and i not in states]
    return states


class _Writer:
    def __init__(self, equations: Equations, states: list[int], seen: int, width: int) -> None:
        self.module, self._width, self._vector = ir.Module(), width, ir.VectorType(_REAL, width)
        self._symbolic, self._seen = equations.symbolic, seen
        self._rhs = [equations.rhs[i] for i in states]
        # The counters of inflows follow the compartments, and enter no equation.
        symbols = self._symbolic.states
        self._states = [symbols[i] if i < len(symbols) else sympy.Dummy() for i in states]
        variables = [*self._states, *self._symbolic.parameters]
        self._slopes = [[entry.diff(by) for by in variables] for entry in self._rhs]
        self._constant: dict[Expression, Any] = {}
        self._varying: dict[Expression, Any] = {}

    def _begin(self, name: str) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [_REAL, *[_REAL.as_pointer()] * 3])
        function = ir.Function(self.module, kind, name)
        self._code = ir.IRBuilder(function.append_basic_block())
        return function.args

    def write_step(self) -> None:
        t, y, p, out = self._begin("step")
        arguments, n, width = self._symbolic.arguments, len(self._rhs), self._width
        h, floor = self._load(p, 0, _REAL), self._load(p, 1, _REAL)
        self._constant = {symbol: self._load(p, 2 + k, _REAL) for k, symbol in enumerate(arguments)}
        sizes, *self._by_column = (
            self._load(p, 2 + len(arguments) + k * width) for k in range(len(self._symbolic.parameters) + 1)
        )
        before = [self._load(y, i * width) for i in range(n)]
        slopes, wide_h = [[self._load(y, (n + i) * width) for i in range(n)]], self._spread(h)
        for stage in range(1, len(NODES)):
            weights = [self._times(wide_h, self._all(w)) if w else None for w in STAGES[stage]]
            after = [self._combined(weights, [k[i] for k in slopes], before[i]) for i in range(n)]
            slopes.append(self._equations(self._plus(t, self._times(h, _REAL(NODES[stage]))), after))
        errors = []
        for i in range(n):
            scaled = [self._times(wide_h, k[i]) for k in slopes]
            errors.append(self._errors(before[i], after[i], scaled, sizes, floor))
            self._store(out, i * width, after[i])
            self._store(out, (n + i) * width, slopes[-1][i])
            for k, piece in enumerate(self._pieces(before[i], after[i], scaled) if i < self._seen else ()):
                self._store(out, (2 * n + PIECES * i + k) * width, piece)
        self._store(out, (2 * n + PIECES * self._seen) * width, self._largest(errors))
        self._code.ret_void()

    def write_interpolation(self) -> None:
        """As `tableau.interpolate`."""
        t, y, _, out = self._begin("interpolation")
        share = self._spread(t)
        rest = self._code.fsub(self._all(1.0), share)
        for i in range(self._seen):
            first = 2 * len(self._rhs) + PIECES * i
            value, *others = (self._load(y, (first + k) * self._width) for k in reversed(range(PIECES)))
            for piece, factor in zip(others, (rest, share, rest, share), strict=True):
                value = self._plus(piece, self._times(factor, value))
            self._store(out, i * self._width, value)
        self._code.ret_void()

    def _pieces(self, before: Any, after: Any, scaled: list[Any]) -> list[Any]:
        code, change = self._code, self._code.fsub(after, before)
        first, last = code.fsub(scaled[0], change), code.fsub(change, scaled[-1])
        dense = self._combined([self._all(w) if w else None for w in DENSE], scaled)
        return [before, change, first, code.fsub(last, first), dense]

    def _errors(self, before: Any, after: Any, scaled: list[Any], sizes: Any, floor: Any) -> Any:
        state = self._plus(self._call("fabs", self._code.extract_element(before, _INDEX(0))), floor)
        scale = self._plus(self._call("fabs", after), self._times(sizes, self._spread(state)))
        error = self._combined([self._all(w) if w else None for w in ERROR], scaled)
        return self._times(self._call("fabs", error), self._code.fdiv(self._all(1.0), scale))

    def _largest(self, errors: list[Any]) -> Any:
        """NaN if any is."""
        code = self._code

        def larger(a: Any, b: Any) -> Any:
            return code.select(code.or_(code.fcmp_ordered(">", a, b), code.fcmp_unordered("uno", a, a)), a, b)

        vector = reduce(larger, errors)
        return reduce(larger, (code.extract_element(vector, _INDEX(k)) for k in range(self._width)))

    def _equations(self, t: Any, states: list[Any]) -> list[Any]:
        code = self._code
        self._varying = {
            x: code.extract_element(state, _INDEX(0)) for x, state in zip(self._states, states, strict=True)
        }
        self._varying[self._symbolic.time] = t
        found = []
        for value, slopes in zip(self._rhs, self._slopes, strict=True):
            pairs = zip(slopes, [*states, *self._by_column], strict=True)
            terms = [self._times(self._spread(self._value(slope)), by) for slope, by in pairs if slope != 0]
            total = reduce(self._plus, terms) if terms else ir.Constant(self._vector, None)
            found.append(code.insert_element(total, self._value(value), _INDEX(0)))
        return found

    def _value(self, expression: Expression) -> Any:
        """Each part is computed once, and what the state does not enter once for all stages."""
        if expression.is_number:
            return _REAL(float(expression))
        is_constant = expression.free_symbols <= set(self._symbolic.arguments)
        known = self._constant if is_constant else self._varying
        if expression not in known:
            known[expression] = self._computed(expression)
        return known[expression]

    def _computed(self, expression: Expression) -> Any:
        if expression.is_Pow and expression.exp.is_Integer and abs(expression.exp) <= _MOST_FACTORS:
            product = reduce(self._times, [self._value(expression.base)] * abs(int(expression.exp)))
            return product if expression.exp > 0 else self._code.fdiv(_REAL(1.0), product)
        parts = list(map(self._value, expression.args))
        if expression.is_Add or expression.is_Mul:
            return reduce(self._plus if expression.is_Add else self._times, parts)
        return self._call("pow" if expression.is_Pow else _INTRINSICS[expression.func], *parts)

    def _combined(self, weights: list[Any], vectors: list[Any], *first: Any) -> Any:
        """A weight of None stands for 0."""
        terms = [self._times(w, v) for w, v in zip(weights, vectors, strict=False) if w is not None]
        return reduce(self._plus, [*first, *terms])

    def _all(self, number: float) -> Any:
        return ir.Constant(self._vector, [float(number)] * self._width)

    def _plus(self, a: Any, b: Any) -> Any:
        return self._code.fadd(a, b, flags=_FUSED)

    def _times(self, a: Any, b: Any) -> Any:
        return self._code.fmul(a, b, flags=_FUSED)

    def _spread(self, number: Any) -> Any:
        first = self._code.insert_element(ir.Constant(self._vector, None), number, _INDEX(0))
        return self._code.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INDEX, self._width), None))

    def _call(self, name: str, *arguments: Any) -> Any:
        kind = arguments[0].type
        name = f"llvm.{name}.{'f64' if kind == _REAL else f'v{self._width}f64'}"
        if name not in self.module.globals:
            ir.Function(self.module, ir.FunctionType(kind, [kind] * len(arguments)), name)
        return self._code.call(self.module.globals[name], arguments)

    def _at(self, array: Any, index: int, kind: Any) -> Any:
        return self._code.bitcast(self._code.gep(array, [_INDEX(index)]), kind.as_pointer())

    def _load(self, array: Any, index: int, kind: Any = None) -> Any:
        return self._code.load(self._at(array, index, kind or self._vector), align=8)

    def _store(self, array: Any, index: int, value: Any) -> None:
        self._code.store(value, self._at(array, index, value.type), align=8)
