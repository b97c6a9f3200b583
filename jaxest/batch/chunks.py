"""The program for one chunk: vectorised, sharded over devices, and sized to a memory budget."""

import math
import numbers
import re
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec, make_single_device_sharding

from .inspection import live_bytes
from .members import Members
from .program import Program

# Longer chunks are no faster, and would make progress and checkpoints rare.
_MOST_PER_DEVICE = 4096


def as_bytes(memory: Any) -> int:
    """A budget such as 2e9, "500 MB" or "1.5GiB", in bytes."""
    amount = memory
    if isinstance(memory, str) and (
        match := re.fullmatch(r"\s*(\d+\.?\d*)\s*(?:([kmgt])(i?))?b\s*", memory.lower())
    ):
        amount = float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " ")
    if not (isinstance(amount, numbers.Real) and 1 <= float(amount) < math.inf):
        raise ValueError(f'memory must be a number of bytes or like "500 MB", but is {memory!r}.')
    return int(float(amount))


def as_devices(devices: Any) -> list[Any]:
    """The devices of a study: those of every process if None."""
    devices = jax.devices() if devices is None else devices
    devices = list(devices) if isinstance(devices, Sequence) else [devices]
    if not (devices and all(isinstance(device, jax.Device) for device in devices)):  # pyright: ignore
        raise ValueError(f"devices must be a list from jax.devices(), but is {devices!r:.60}.")
    owners = {device.process_index for device in devices}
    if len(set(devices)) < len(devices) or owners not in (
        {jax.process_index()},
        set(range(jax.process_count())),
    ):
        raise ValueError("devices must be distinct, and of this process alone or of every process.")
    return devices


def ranges(done: np.ndarray, size: int) -> Iterator[tuple[int, int]]:
    """Runs of at most `size` members that cover those not yet done."""
    edges = np.flatnonzero(np.diff(done, prepend=True, append=True))
    for first, last in edges.reshape(-1, 2).tolist():
        for start in range(first, last, size):
            yield start, min(start + size, last)


class Chunks:
    """The compiled program, for `size` members at a time, which takes `bytes` on each device."""

    def __init__(
        self, program: Program, members: Members, devices: list[Any], budget: int, size: int | None
    ) -> None:
        self._members, self._spread = members, len({d.process_index for d in devices}) > 1
        self._sharding = make_single_device_sharding(devices[0])
        function = jax.vmap(program.call)
        if len(devices) > 1:
            mesh, split = Mesh(np.array(devices), ("member",)), PartitionSpec("member")
            self._sharding = NamedSharding(mesh, split)
            # Each device runs its own loops. Automatic partitioning would keep them in step.
            function = jax.shard_map(
                function, mesh=mesh, in_specs=split, out_specs=split, check_vma=False
            )
        function = jax.jit(function, out_shardings=self._sharding)
        share = math.ceil(members.count / len(devices))
        if size is None:
            # A cautious guess from the trace, so that the first compilation is the only one.
            each = min(max(budget // (2 * live_bytes(program.jaxpr)), 1), _MOST_PER_DEVICE)
            each = math.ceil(share / math.ceil(share / each))
        else:
            each = min(math.ceil(size / len(devices)), share)
        while True:
            self.size = each * len(devices)
            self._compiled = function.lower(self._arguments(np.arange(1))).compile()
            self.bytes = _needs(self._compiled) or each * live_bytes(program.jaxpr)
            if self.bytes <= budget:
                break
            if each == 1:
                raise ValueError(
                    f"memory is {budget:,} bytes, but one member alone needs {self.bytes:,}."
                )
            each = max(int(0.9 * each * budget / self.bytes), 1)

    def _arguments(self, members: np.ndarray) -> Any:
        # A short chunk repeats its last member, so that the shapes stay the same.
        arrays = self._members.take(np.pad(members, (0, self.size - len(members)), "edge"))
        place = lambda x: jax.make_array_from_callback(x.shape, self._sharding, x.__getitem__)
        return jax.tree.map(place, arrays)

    def run(self, members: np.ndarray) -> dict[str, np.ndarray]:
        """The outputs of at most `size` members, on the host of every process."""
        outputs: Any = None
        failure = None
        try:
            outputs = jax.block_until_ready(self._compiled(self._arguments(members)))
        except Exception as error:
            failure = error
        # A process that left now would keep the others waiting for its outputs.
        if self._spread and multihost_utils.process_allgather(np.array(bool(failure))).any():
            failure = failure or RuntimeError("Another process failed; its error says why.")
        if failure is not None:
            failure.add_note(
                f"The study stopped at members {members[0]} to {members[-1]}. If an estimator "
                "raised this, pass it throw=False to have the failure recorded in the status."
            )
            raise failure
        if self._spread:
            outputs = multihost_utils.process_allgather(outputs, tiled=True)
        return {name: np.asarray(array)[: len(members)] for name, array in outputs.items()}


def _needs(compiled: Any) -> int | None:
    """The compiler's own count of a program's buffers on one device, where it gives one."""
    if (counts := compiled.memory_analysis()) is None:
        return None
    return counts.argument_size_in_bytes + counts.output_size_in_bytes + counts.temp_size_in_bytes
