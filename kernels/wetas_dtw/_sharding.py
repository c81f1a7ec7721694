"""Keeps each example on its device, under each of JAX's three ways to shard a batch.

- Under `shard_map` and `pmap` the arrays are already local. They only need to be marked as varying over the same mesh
  axes.
- With explicit sharding the layout is part of an array's type, so the work goes into a `shard_map` with that layout.
- Under a plain sharded `jit` the compiler chooses the layout. It splits JAX's own operations by itself, and has to be
  told how to split a compiled kernel.

The functions here take `operands`, a tuple of trees of arrays, and `ranks`, the number of axes at the end of each
operand's arrays that belong to one example. The axes before those are batch axes, and broadcast.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.custom_partitioning import ArrayMapping, SdyShardingRule, custom_partitioning
from jax.sharding import NamedSharding, PartitionSpec

from wetas_dtw._region import Region

Shape = tuple[int, ...]


def batch_shape(operands: tuple, ranks: Sequence[int]) -> Shape:
    return jnp.broadcast_shapes(*(leaf.shape[: leaf.ndim - rank] for leaf, rank in _leaves(operands, ranks)))


def rebatch(operands: tuple, ranks: Sequence[int], batch: Shape, wanted: Shape) -> tuple:
    """Broadcasts the batch axes to `batch`, and reshapes them to `wanted`."""

    def _one(leaf: Array, rank: int) -> Array:
        own = leaf.shape[leaf.ndim - rank :]
        return jnp.broadcast_to(leaf, batch + own).reshape(wanted + own)

    return _map(_one, operands, ranks)


def may_be_split(arrays: Any) -> bool:
    """Whether the compiler is free to divide these arrays among several devices."""
    mesh = _mesh(arrays)
    return jax.device_count() > 1 if mesh.empty else bool(mesh.auto_axes)


def on_each_shard(function: Callable, operands: tuple, ranks: Sequence[int]) -> Any:
    """Calls `function` on the operands, or on each shard of them if they are sharded explicitly.

    Its results must begin with all the batch axes.
    """

    def _local(*operands: Any) -> Any:
        return function(*_varying(operands, operands))

    if not (mesh := _mesh(operands)).explicit_axes:
        return _local(*operands)
    arrays = [(leaf.shape, rank, jax.typeof(leaf).sharding.spec) for leaf, rank in _leaves(operands, ranks)]
    layout = _layout(arrays, batch_shape(operands, ranks))
    with jax.sharding.use_abstract_mesh(mesh):
        operands = jax.tree.map(jax.sharding.reshard, operands, specs := _specs(operands, ranks, layout))
        if not (names := set(filter(_is_free, mesh.explicit_axes))):
            return _local(*operands)
        return jax.shard_map(_local, in_specs=specs, out_specs=layout, axis_names=names)(*operands)


def replicated(arrays: Any) -> Any:
    """Gives every device the whole of each array that is sharded explicitly."""
    if not (mesh := _mesh(arrays)).explicit_axes:
        return arrays
    return jax.tree.map(lambda leaf: jax.sharding.reshard(leaf, NamedSharding(mesh, PartitionSpec())), arrays)


def unmarked(arrays: Any) -> Any:
    """Returns the arrays without the marks that say where they vary, for an emulator that cannot follow those marks.

    JAX offers no way to remove a mark, but what comes back from the host has none.
    """
    if not (_varying_axes(arrays) and _has_devices(_mesh(arrays))):
        return arrays
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arrays)
    return jax.pure_callback(lambda same: same, shapes, arrays)


def partitioned(kernel: Callable, operands: tuple, ranks: Sequence[int]) -> Any:
    """Calls a compiled kernel, which XLA cannot look into, on each device's part of the batch.

    `kernel` takes any batch axes, as long as all operands have as many. Its results must begin with all of them.
    """

    def _local(*operands: Any) -> Any:
        return _varying(kernel(*operands), operands)

    def _call(*operands: Any) -> Any:
        if not may_be_split(operands):
            return _local(*operands)
        return (_split_by_compiler if _compiler_can_split(_mesh(operands)) else _split_evenly)(_local, operands, ranks)

    mapped = jax.custom_batching.custom_vmap(lambda *operands: on_each_shard(_call, operands, ranks))

    @mapped.def_vmap
    def _one_more_axis(_: int, is_mapped: Any, *operands: Any) -> tuple[Any, Any]:
        operands = jax.tree.map(lambda leaf, has_axis: leaf if has_axis else leaf[None], operands, tuple(is_mapped))
        results = partitioned(kernel, operands, ranks)
        return results, jax.tree.map(lambda _: True, results)

    return mapped(*operands)


def per_example(kernel: Callable, inputs: Sequence[Array], gamma: Array, region: Region | None) -> Any:
    """Calls `partitioned` for a kernel that takes exactly one batch axis, and a gamma for each example."""
    ranks = (2, 0, 0)

    def _flat(*operands: Any) -> Any:
        batch = batch_shape(operands, ranks)
        inputs, gamma, region = rebatch(operands, ranks, batch, (math.prod(batch),))
        # XLA pads an uneven shard with arbitrary values. Clipped, they cannot make the kernel read out of bounds.
        results = kernel(inputs, gamma, region and region.clipped())
        return jax.tree.map(lambda result: result.reshape(batch + result.shape[1:]), results)

    return partitioned(_flat, (tuple(inputs), gamma[None], region), ranks)


def _is_free(name: Any) -> bool:
    """Whether `shard_map` may take this axis of the current mesh. It may not if an enclosing `vmap` has taken it."""
    try:
        jax.eval_shape(jax.shard_map(lambda: None, in_specs=(), out_specs=None, axis_names={name}))
    except ValueError:
        return False
    return True


def _compiler_can_split(mesh: Any) -> bool:
    """Whether JAX's `custom_partitioning` can be used on this mesh.

    It needs real devices, and does not work within a `shard_map` over some of the mesh's axes.
    """
    return mesh.empty or (not mesh.manual_axes and _has_devices(mesh))


def _has_devices(mesh: Any) -> bool:
    """Whether the mesh's devices are here. The mesh of an exported program may only describe another machine's."""
    return getattr(mesh.abstract_device, "device_kind", None) in ("cpu", jax.devices()[0].device_kind)


def _split_by_compiler(function: Callable, operands: tuple, ranks: Sequence[int]) -> Any:
    """Calls `function`, and tells the compiler that it may split the batch axes and no others."""
    batch, local, inputs = batch_shape(operands, ranks), jax.jit(function), jax.tree.structure(operands)
    results, outputs = jax.tree.flatten(jax.eval_shape(local, *operands))
    arrays = [(leaf.shape, rank) for leaf, rank in _leaves(operands, ranks)]
    count, arrays = len(arrays), arrays + [(result.shape, result.ndim - len(batch)) for result in results]

    def _partition(mesh: Any, *proposed: Any) -> tuple:
        specs = [leaf.sharding.spec for leaf in jax.tree.leaves(proposed)]
        layout = _layout([(*array, spec) for array, spec in zip(arrays, specs, strict=True)], batch)
        chosen = [NamedSharding(mesh, _spec(*array, batch, layout)) for array in arrays]
        return mesh, local, jax.tree.unflatten(outputs, chosen[count:]), jax.tree.unflatten(inputs, chosen[:count])

    def _name(array: int, axis: int, size: int) -> str:
        return f"batch{axis}" if batch[axis : axis + 1] == (size,) else f"own{array}_{axis}"

    names = [[_name(index, *axis) for axis in enumerate(array[0])] for index, array in enumerate(arrays)]
    whole = tuple(name for name in itertools.chain(*names) if name.startswith("own"))
    axes = tuple(ArrayMapping(*one) for one in names)
    rule = SdyShardingRule(axes[:count], axes[count:], need_replication_factors=whole)
    wrapped = custom_partitioning(lambda *operands: local(*operands))
    wrapped.def_partition(_partition, sharding_rule=rule)
    return wrapped(*operands)


def _split_evenly(function: Callable, operands: tuple, ranks: Sequence[int]) -> Any:
    """Calls `function` under a `shard_map` that splits the first batch axis which the devices divide evenly.

    If there is no such axis, every device solves the whole batch.
    """
    mesh, batch = _mesh(operands), batch_shape(operands, ranks)
    divides = [size % math.prod(mesh.shape[name] for name in mesh.auto_axes) == 0 for size in batch]
    first = divides.index(True) if any(divides) else None
    layout = PartitionSpec(*(mesh.auto_axes if axis == first else None for axis in range(len(batch))))
    specs = _specs(operands, ranks, layout)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.shard_map(function, in_specs=specs, out_specs=layout, axis_names=set(mesh.auto_axes))(*operands)


def _layout(arrays: Sequence[tuple[Shape, int, PartitionSpec]], batch: Shape) -> PartitionSpec:
    """Returns the mesh axes over which each batch axis is split. The first array that splits an axis decides."""
    chosen: list[Any] = [None] * len(batch)
    for shape, rank, spec in arrays:
        own = shape[: len(shape) - rank]
        for axis, (size, names) in enumerate(zip(own, spec, strict=False), len(batch) - len(own)):
            is_free = not set(jax.tree.leaves(names)) & set(jax.tree.leaves(chosen))
            if size == batch[axis] and chosen[axis] is None and is_free:
                chosen[axis] = names
    return PartitionSpec(*chosen)


def _specs(operands: tuple, ranks: Sequence[int], layout: PartitionSpec) -> tuple:
    batch = batch_shape(operands, ranks)
    return _map(lambda leaf, rank: _spec(leaf.shape, rank, batch, layout), operands, ranks)


def _spec(shape: Shape, rank: int, batch: Shape, layout: PartitionSpec) -> PartitionSpec:
    """Returns how one array is split under `layout`. Axes that broadcast, and those within one example, stay whole."""
    own = shape[: len(shape) - rank]
    axes = enumerate(own, len(batch) - len(own))
    return PartitionSpec(*(layout[axis] if size == batch[axis] else None for axis, size in axes), *[None] * rank)


def _mesh(arrays: Any) -> Any:
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arrays))]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def _varying(arrays: Any, like: Any) -> Any:
    """Marks each array as varying over every manual mesh axis over which one of `like` varies."""
    axes = _varying_axes(like)

    def _one(leaf: Array) -> Array:
        return lax.pcast(leaf, tuple(sorted(axes - jax.typeof(leaf).manual_axis_type.varying, key=str)), to="varying")

    return jax.tree.map(_one, arrays) if axes else arrays


def _varying_axes(arrays: Any) -> frozenset:
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(arrays)))


def _leaves(operands: tuple, ranks: Sequence[int]) -> list[tuple[Array, int]]:
    return [(leaf, rank) for operand, rank in zip(operands, ranks, strict=True) for leaf in jax.tree.leaves(operand)]


def _map(function: Callable[[Array, int], Any], operands: tuple, ranks: Sequence[int]) -> tuple:
    return jax.tree.unflatten(jax.tree.structure(operands), [function(*pair) for pair in _leaves(operands, ranks)])
