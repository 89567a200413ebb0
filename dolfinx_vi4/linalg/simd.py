"""Small dense blocks as values in vector registers, for use inside compiled loops.

An array of shape (n,), (n, 4) or (n, 4, 4) holds n blocks of 1, 4 or 16 numbers. A loop written with these
operations compiles for each combination that makes sense. numba would not vectorise them by itself: a
product with a grid's matrix is three times faster than the same loops over scalars.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types

# (rows, inner, columns) of a product, by the sizes of its two factors.
_PRODUCTS = {(4, 16): (1, 4, 4), (16, 4): (4, 4, 1), (16, 16): (4, 4, 4)}
_TRANSPOSED = {
    (1, 1): (1, 1, 1),
    (1, 4): (1, 1, 4),
    (4, 1): (4, 1, 1),
    (4, 4): (4, 1, 4),
    (16, 4): (4, 4, 1),
    (16, 16): (4, 4, 4),
}
_FUSE = ("contract",)


class Block(types.Type):
    def __init__(self, size: int) -> None:
        self.size = size
        super().__init__(name=f"Block{size}")


@extending.register_model(Block)
class _BlockModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, block: Block) -> None:
        super().__init__(manager, block, _vector(block.size))


def _vector(size: int) -> Any:
    return ir.VectorType(ir.DoubleType(), size)


def _block_of(array: Any) -> Block:
    if array.dtype != types.float64 or array.layout != "C":
        raise TypeError("Blocks live in contiguous arrays of doubles.")
    return Block(4 ** (array.ndim - 1))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array, index = signature.args[:2]
    size = _block_of(array).size
    data = context.make_array(array)(context, builder, arguments[0]).data
    offset = builder.mul(
        context.cast(builder, arguments[1], index, types.intp), context.get_constant(types.intp, size)
    )
    return builder.bitcast(builder.gep(data, [offset]), _vector(size).as_pointer())


@extending.intrinsic
def load(_context: Any, array: Any, index: Any) -> Any:
    """array[index]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _block_of(array)(array, index), generate


@extending.intrinsic
def store(_context: Any, array: Any, index: Any, _block: Any) -> Any:
    """array[index] = block."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.none(array, index, _block_of(array)), generate


@extending.intrinsic
def zero(_context: Any, array: Any) -> Any:
    """A zero block of the array's kind."""
    block = _block_of(array)
    return block(array), lambda *_: ir.Constant(_vector(block.size), [0.0] * block.size)


@extending.intrinsic
def prefetch(_context: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of array[index], for an array of any type. The index may be out of range."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.gep(data, [context.cast(builder, arguments[1], index, types.intp)])
        byte, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, flag, flag, flag])
        intrinsic = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        builder.call(intrinsic, [builder.bitcast(address, byte), flag(0), flag(3), flag(1)])

    return types.none(array, index), generate


def _pick(builder: Any, value: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(
        value, value, ir.Constant(ir.VectorType(ir.IntType(32), len(places)), places)
    )


def _product(a: Block, b: Block, transposed: bool) -> Any:
    rows, inner, columns = (_TRANSPOSED if transposed else _PRODUCTS)[a.size, b.size]
    cells = [(i, j) for i in range(rows) for j in range(columns)]

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        total = None
        for k in range(inner):
            left = _pick(
                builder, arguments[0], [k * rows + i if transposed else i * inner + k for i, _ in cells]
            )
            right = _pick(builder, arguments[1], [k * columns + j for _, j in cells])
            term = builder.fmul(left, right, flags=_FUSE)
            total = term if total is None else builder.fadd(total, term, flags=_FUSE)
        return total

    return Block(len(cells))(a, b), generate


@extending.intrinsic
def times(_context: Any, a: Any, b: Any) -> Any:
    """a b. Four numbers on the left are a row."""
    return _product(a, b, transposed=False)


@extending.intrinsic
def transposed_times(_context: Any, a: Any, b: Any) -> Any:
    """aᵀb."""
    return _product(a, b, transposed=True)


@extending.intrinsic
def terms(_context: Any, a: Any, x: Any) -> Any:
    """The block of aᵢⱼxⱼ. Adding these and taking ``row_sums`` once saves the shuffles of ``times``."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        repeated = _pick(builder, arguments[1], [k % x.size for k in range(a.size)])
        return builder.fmul(arguments[0], repeated, flags=_FUSE)

    return a(a, x), generate


@extending.intrinsic
def row_sums(_context: Any, a: Any) -> Any:
    """The sum of each row."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        value, size = arguments[0], a.size
        while size > a.size // 4 > 0:
            value = builder.fadd(*(_pick(builder, value, list(range(first, size, 2))) for first in (0, 1)))
            size //= 2
        return value

    return Block(max(a.size // 4, 1))(a), generate


def _define(operation: Any, instruction: str) -> None:
    """Give blocks an operator. ``numba.extending.overload`` would compile a function for each size."""

    @extending.type_callable(operation)
    def type_of_result(_context: Any) -> Any:
        return lambda a, b: a if isinstance(a, Block) and a == b else None

    @extending.lower_builtin(operation, Block, Block)
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=_FUSE)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
