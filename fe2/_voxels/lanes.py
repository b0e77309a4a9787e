"""Plain Python that computes on eight numbers at once, in the processor's vector registers.

A `traced` function runs once, while Numba compiles its caller. Its arithmetic on `Lanes` emits
LLVM's vector instructions, so its own loops and lists cost nothing later, and terms that are the
number 0 vanish. Left to itself, LLVM does not vectorise a loop over this many arrays.
"""

from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fe2._runtime.compiling import kernel

WIDTH = 8
_FLAGS = ("contract", "nsz")
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class Lanes:
    """Eight floating-point numbers. Python's numbers mix with them."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value

    def _with(self, instruction: str, other: Any) -> "Lanes":
        result = getattr(self.builder, instruction)(self.value, self._like(other), flags=_FLAGS)
        return Lanes(self.builder, result)

    def _like(self, other: Any) -> Any:
        if isinstance(other, Lanes):
            return other.value
        return ir.Constant(self.value.type, [float(other)] * WIDTH)

    def __add__(self, other: Any) -> "Lanes":
        return self if other == 0 else self._with("fadd", other)

    def __sub__(self, other: Any) -> "Lanes":
        return self if other == 0 else self._with("fsub", other)

    def __mul__(self, other: Any) -> Any:
        return 0 if other == 0 else self._with("fmul", other)

    def __truediv__(self, other: Any) -> "Lanes":
        return self._with("fdiv", other)

    def __neg__(self) -> "Lanes":
        return Lanes(self.builder, self.builder.fneg(self.value))

    def __rsub__(self, other: Any) -> "Lanes":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__

    def masked(self, mask: "Index") -> "Lanes":
        """Zero in the lanes whose bit is not set."""
        byte = self.builder.trunc(mask.value, ir.IntType(WIDTH))
        bits = self.builder.bitcast(byte, ir.VectorType(ir.IntType(1), WIDTH))
        return Lanes(self.builder, self.builder.select(bits, self.value, self._like(0)))

    def shifted(self) -> "Lanes":
        """Up by one lane, with a zero in the first."""
        return _shuffled(self.builder, self.value, [WIDTH, *range(WIDTH - 1)])


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Lanes:
    """Places past the vector's end give zeros."""
    places = ir.Constant(ir.VectorType(_INT32, WIDTH), order)
    return Lanes(builder, builder.shuffle_vector(vector, ir.Constant(vector.type, None), places))


def _in_all_lanes(builder: Any, scalar: Any) -> Lanes:
    empty = ir.Constant(ir.VectorType(scalar.type, WIDTH), None)
    return _shuffled(builder, builder.insert_element(empty, scalar, _INT32(0)), [0] * WIDTH)


def _converted(builder: Any, value: Any, number: Any) -> Any:
    """A scalar or a vector, in the precision of the type `number`."""
    is_vector = isinstance(value.type, ir.VectorType)
    target = ir.VectorType(number, value.type.count) if is_vector else number
    if value.type == target:
        return value
    return (builder.fpext if number == ir.DoubleType() else builder.fptrunc)(value, target)


class Index:
    """One integer."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value

    def __add__(self, other: Any) -> "Index":
        return Index(self.builder, self.builder.add(self.value, _integer(other)))

    def __mul__(self, other: Any) -> "Index":
        return Index(self.builder, self.builder.mul(self.value, _integer(other)))

    __radd__ = __add__
    __rmul__ = __mul__


def _integer(index: Index | int) -> Any:
    return index.value if isinstance(index, Index) else _INT64(index)


def loop(start: Index | int, stop: Index) -> Iterator[Index]:
    """A loop at run time. Its body is traced once, and can pass values on only through memory."""
    with cgutils.for_range_slice(stop.builder, _integer(start), stop.value, _INT64(1)) as (at, _):
        yield Index(stop.builder, at)


class Memory:
    """A contiguous array. Places count entries from its start, and are not checked.

    Numbers are converted between its own precision and the `working` one.
    """

    def __init__(self, builder: Any, array: Any, ndim: int, working: Any) -> None:
        self._builder = builder
        self._data = array.data
        self._stored = array.data.type.pointee
        self._working = working
        self.ndim = ndim
        self.shape = [Index(builder, n) for n in cgutils.unpack_tuple(builder, array.shape)]

    def _address(self, place: Index | int, count: int = 1) -> Any:
        address = self._builder.gep(self._data, [_integer(place)])
        if count == 1:
            return address
        return self._builder.bitcast(address, ir.VectorType(self._stored, count).as_pointer())

    def _load(self, place: Index | int, count: int) -> Any:
        stored = self._builder.load(self._address(place, count), align=4)
        return _converted(self._builder, stored, self._working)

    def index(self, place: Index | int) -> Index:
        """An entry of an array of integers, which must not be negative."""
        return Index(
            self._builder, self._builder.zext(self._builder.load(self._address(place)), _INT64)
        )

    def repeated(self, place: Index | int) -> Lanes:
        """One entry, in all lanes."""
        return _in_all_lanes(self._builder, self._load(place, 1))

    def doubled(self, place: Index | int) -> Lanes:
        """Four entries, each in two lanes: real factors for complex numbers."""
        order = [lane // 2 for lane in range(WIDTH)]
        return _shuffled(self._builder, self._load(place, WIDTH // 2), order)

    def __getitem__(self, place: Index | int) -> Lanes:
        return Lanes(self._builder, self._load(place, WIDTH))

    def __setitem__(self, place: Index | int, lanes: Lanes) -> None:
        stored = _converted(self._builder, lanes.value, self._stored)
        self._builder.store(stored, self._address(place, WIDTH), align=4)

    def add_last_lane(self, place: Index, lanes: Lanes) -> None:
        """To one entry."""
        builder = self._builder
        last = builder.extract_element(lanes.value, _INT32(WIDTH - 1))
        total = builder.fadd(self._load(place, 1), last)
        builder.store(_converted(builder, total, self._stored), self._address(place))


def traced(function: Callable[..., None]) -> Any:
    """For a kernel to call, with the function's arguments as one tuple.

    The first is an array, which sets the working precision. Arrays arrive as `Memory`, integers as
    `Index` and floats as `Lanes`, within tuples too. A named tuple keeps its class and methods.
    """

    def typer(_: Any, arguments: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            working = context.get_value_type(arguments[0].dtype)

            def wrapped(kind: Any, value: Any) -> Any:
                if isinstance(kind, types.Array):
                    if kind.layout != "C":
                        raise TypeError(f"{function.__name__} needs contiguous arrays")
                    array = context.make_array(kind)(context, builder, value)
                    return Memory(builder, array, kind.ndim, working)
                if isinstance(kind, types.Integer):
                    return Index(builder, context.cast(builder, value, kind, types.int64))
                if isinstance(kind, types.Float):
                    return _in_all_lanes(builder, _converted(builder, value, working))
                members = list(map(wrapped, kind, cgutils.unpack_tuple(builder, value)))
                is_named = isinstance(kind, types.BaseNamedTuple)
                return kind.instance_class(*members) if is_named else members

            function(*wrapped(arguments, values[0]))
            return context.get_dummy_value()

        return types.void(arguments), lower

    return intrinsic(typer)


def threadable_kernel[F: Callable[..., Any]](function: F) -> F:
    """A `kernel` that lets other Python threads run meanwhile."""
    dispatcher: Any = kernel(function)
    dispatcher.targetoptions["nogil"] = True
    return dispatcher
