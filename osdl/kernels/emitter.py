"""Explicit SIMD for Numba, whose auto-vectoriser does poorly on loops as short as ours.

A function marked `@emitted` runs once, at compile time, on `Vector` and `Pointer` objects that write LLVM
instructions. Its Python loops unroll and its lists become registers. LLVM maps the vectors onto any CPU.
"""

import inspect
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


def _native_lanes() -> int:
    features = numba.config.CPU_FEATURES
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM names no features on some hosts, such as Apple silicon
            features = ""
    return 16 if "+avx512f" in features else 8


LANES = _native_lanes()
_FLOAT, _INT = ir.FloatType(), ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float32x{LANES}")


VECTOR, POINTER = _VectorType(), types.CPointer(types.float32)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(_FLOAT, LANES))


class Vector:
    """A SIMD vector of float32 at compile time. Each operation on it emits an LLVM instruction."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value
        self.width: int = value.type.count

    @classmethod
    def splat(cls, builder: Any, scalar: Any, width: int = LANES) -> "Vector":
        empty = ir.Constant(ir.VectorType(_FLOAT, width), ir.Undefined)
        return cls(builder, builder.insert_element(empty, scalar, _INT(0))).lane(0)

    def _operand(self, other: "Vector | float") -> Any:
        return other.value if isinstance(other, Vector) else self.value.type([float(other)] * self.width)

    def _arithmetic(self, name: str, other: "Vector | float") -> "Vector":
        instruction = getattr(self.builder, name)
        return Vector(self.builder, instruction(self.value, self._operand(other), flags=["contract"]))

    def __add__(self, other: "Vector | float") -> "Vector":
        return self._arithmetic("fadd", other)

    def __sub__(self, other: "Vector | float") -> "Vector":
        return self._arithmetic("fsub", other)

    def __mul__(self, other: "Vector | float") -> "Vector":
        return self._arithmetic("fmul", other)

    def __truediv__(self, other: "Vector | float") -> "Vector":
        return self._arithmetic("fdiv", other)

    def constant(self, number: float) -> "Vector":
        return Vector(self.builder, self._operand(number))

    def if_above(self, limit: "Vector | float", then: "Vector | float", otherwise: "Vector | float") -> "Vector":
        above = self.builder.fcmp_ordered(">", self.value, self._operand(limit))
        return Vector(self.builder, self.builder.select(above, self._operand(then), self._operand(otherwise)))

    def maximum(self, other: "Vector | float") -> "Vector":
        return self.if_above(other, self, other)

    def call(self, name: str) -> "Vector":
        """Apply one of LLVM's one-argument intrinsics, such as sqrt."""
        kind = ir.FunctionType(self.value.type, [self.value.type])
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}.v{self.width}f32")
        return Vector(self.builder, self.builder.call(function, [self.value]))

    def shuffle(self, other: "Vector", lanes: Sequence[int]) -> "Vector":
        """The chosen lanes of this vector followed by `other`."""
        mask = ir.VectorType(_INT, len(lanes))(list(lanes))
        return Vector(self.builder, self.builder.shuffle_vector(self.value, other.value, mask))

    def lane(self, index: int) -> "Vector":
        return self.shuffle(self, [index] * self.width)

    def reduce(self, combine: Callable[["Vector", "Vector"], "Vector"]) -> Any:
        """All lanes combined into one float."""
        if self.width == 1:
            return self.builder.extract_element(self.value, _INT(0))
        half = self.width // 2
        low, high = self.shuffle(self, range(half)), self.shuffle(self, range(half, self.width))
        return combine(low, high).reduce(combine)

    def bits_as_number(self) -> "Vector":
        """Each lane's bit pattern, read as an integer."""
        bits = self.builder.bitcast(self.value, ir.VectorType(_INT, self.width))
        return Vector(self.builder, self.builder.sitofp(bits, self.value.type))

    def number_as_bits(self) -> "Vector":
        bits = self.builder.fptosi(self.value, ir.VectorType(_INT, self.width))
        return Vector(self.builder, self.builder.bitcast(bits, self.value.type))


class Pointer:
    """The address of a float32. Offsets count floats, and are Python or LLVM integers."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def __add__(self, offset: Any) -> "Pointer":
        offset = ir.IntType(64)(offset) if isinstance(offset, int) else offset
        return Pointer(self.builder, self.builder.gep(self.value, [offset], inbounds=True))

    def rows(self, count: int, stride: Any) -> list["Pointer"]:
        return [self + self.builder.mul(stride, stride.type(row)) for row in range(count)]

    def _as_vector(self, width: int) -> Any:
        return self.builder.bitcast(self.value, ir.VectorType(_FLOAT, width).as_pointer())

    def load(self, width: int = LANES) -> Vector:
        return Vector(self.builder, self.builder.load(self._as_vector(width), align=4))

    def store(self, vector: Vector) -> None:
        self.builder.store(vector.value, self._as_vector(vector.width), align=4)

    def splat(self) -> Vector:
        return Vector.splat(self.builder, self.builder.load(self.value))


def _wrap(context: Any, builder: Any, numba_type: Any, value: Any) -> Any:
    if numba_type == VECTOR:
        return Vector(builder, value)
    if numba_type == POINTER:
        return Pointer(builder, value)
    if isinstance(numba_type, types.Array):
        return Pointer(builder, context.make_array(numba_type)(context, builder, value).data)
    if isinstance(numba_type, types.Float):
        return Vector.splat(builder, context.cast(builder, value, numba_type, types.float32))
    return context.cast(builder, value, numba_type, types.int64)


def emitted(returns: Any = types.void) -> Callable[[Callable[..., Any]], Any]:
    """Declare a Numba intrinsic, for kernels to call. It gets arrays as `Pointer`s, and floats as `Vector`s."""

    def declare(function: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(signature.args, values, strict=True)
            result = function(*(_wrap(context, builder, kind, value) for kind, value in pairs))
            return context.get_dummy_value() if result is None else getattr(result, "value", result)

        def resolve(_typing: Any, *arguments: Any) -> Any:
            return returns(*arguments), generate

        # Numba matches a call against the declared parameters, after the typing context.
        context_parameter = inspect.Parameter("_typing", inspect.Parameter.POSITIONAL_OR_KEYWORD)
        parameters = [context_parameter, *inspect.signature(function).parameters.values()]
        resolve.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        resolve.__name__ = resolve.__qualname__ = function.__name__
        return intrinsic(resolve)

    return declare


def _register_operator(operation: Callable[[Any, Any], Any]) -> None:
    """Register an operator with Numba, so that kernels can write `vector * vector` and `vector * float`."""

    @type_callable(operation)
    def _(_context: Any) -> Any:
        def resolve(left: Any, right: Any) -> Any:
            return VECTOR if left == VECTOR and (right == VECTOR or isinstance(right, types.Float)) else None

        return resolve

    @lower_builtin(operation, _VectorType, _VectorType)
    @lower_builtin(operation, _VectorType, types.Float)
    def _(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return operation(*(_wrap(context, builder, kind, value) for kind, value in pairs)).value


for _operation in (operator.add, operator.sub, operator.mul, operator.truediv):
    _register_operator(_operation)
