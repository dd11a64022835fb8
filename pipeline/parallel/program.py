"""A fused task runs its calls in turn, and frees each value after its last use."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sinoflow.pipeline.jit.buffers import donating
from sinoflow.pipeline.parallel.cluster import Call, Function


@dataclass(frozen=True)
class Slot:
    """Stands for a value. The task's inputs are numbered first, and then its calls' results."""

    index: int


class Instruction(NamedTuple):
    """One call, with a Slot for each argument that is not known beforehand."""

    function: Function
    args: Call
    is_cut: bool
    is_roundable: bool

    @property
    def slots(self) -> list[int]:
        """The numbers of the values that the call takes."""
        return list({arg.index: None for arg in self.args if isinstance(arg, Slot)})


class Storage:
    """Where values wait between tasks. This kind leaves them in memory."""

    def stored(self, values: Sequence[tuple[object, bool]]) -> list[object]:
        """Return the form in which each value waits. Each comes with whether it may be rounded."""
        return [value for value, _ in values]

    def loaded(self, values: Sequence[object]) -> list[object]:
        """Return the values of what `stored` gave."""
        return list(values)

    def argument(self, value: object) -> object:
        """Return the value of an argument that was known beforehand."""
        return value


@dataclass(frozen=True)
class Program:
    """A task's calls, and the numbers of the values that it gives."""

    instructions: list[Instruction]
    outputs: list[int]

    def run(
        self, storage: Storage, inputs: Sequence[object], after: Callable[[], None] = lambda: None
    ) -> list[object]:
        """Return the outputs as they are stored. `after` is called after each call."""
        values = _Values(self, storage, inputs)
        for slot, instruction in enumerate(self.instructions, len(inputs)):
            values.compute(slot, instruction)
            after()
        values.store_due()
        return [values.stored[slot] for slot in self.outputs]


class _Values:
    """The values of a running program. They are loaded late and stored early, to save memory."""

    def __init__(self, program: Program, storage: Storage, inputs: Sequence[object]) -> None:
        self.storage, self.outputs = storage, set(program.outputs)
        self.uses = Counter(slot for own in program.instructions for slot in own.slots)
        self.stored = dict(enumerate(inputs))
        self.in_memory: dict[int, object] = {}
        self.due: dict[int, tuple[object, bool]] = {}  # outputs, which are stored side by side

    def compute(self, slot: int, instruction: Instruction) -> None:
        slots = instruction.slots
        if not instruction.is_cut or any(n not in self.in_memory for n in slots):
            self.store_due()
        absent = [n for n in slots if n not in self.in_memory]
        loaded = self.storage.loaded([self.stored[n] for n in absent])
        self.in_memory.update(zip(absent, loaded, strict=True))
        last_uses = [n for n in slots if self.uses[n] == 1]
        with donating([self.in_memory[n] for n in last_uses if self._is_own(n, absent)]):
            result = instruction.function(*map(self._argument, instruction.args))
        if slot in self.outputs:
            self.due[slot] = result, instruction.is_roundable
        # Every reader of a rounded value must get the same, whichever task it is in.
        if self.uses[slot] and not (instruction.is_roundable and slot in self.outputs):
            self.in_memory[slot] = result
        self.uses.subtract(slots)
        for n in slots:
            if not self.uses[n]:
                del self.in_memory[n]

    def store_due(self) -> None:
        self.stored.update(zip(self.due, self.storage.stored([*self.due.values()]), strict=True))
        self.due.clear()

    def _is_own(self, slot: int, just_loaded: list[int]) -> bool:
        """Return whether a value is a copy that was loaded for this call alone."""
        return slot in just_loaded and self.in_memory[slot] is not self.stored[slot]

    def _argument(self, arg: object) -> object:
        return self.in_memory[arg.index] if isinstance(arg, Slot) else self.storage.argument(arg)
