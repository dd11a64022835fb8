"""Calls that are recorded and run later, fused into a few large tasks.

Each call has a *home*, such as one slab. Calls at one home form one task until they need a value
from another home, or until another home needs one of theirs. The home's next *phase* begins then.
So the solvers' many small steps become two tasks for each subset: one for each slab, and one for
each block of data. Only what passes between tasks is ever stored or sent.
"""

import itertools
import weakref
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from sinoflow.pipeline.parallel.cluster import Call, Function
from sinoflow.pipeline.parallel.program import Instruction, Program, Slot

Kind = Literal["map", "cut", "read"]  # the method of the cluster that recorded a call
_numbers = itertools.count()


@dataclass(eq=False)
class Node:
    """One call. Once it has run, its value takes the place of its arguments."""

    function: Function
    args: Call | None
    home: Hashable
    kind: Kind
    is_roundable: bool = False  # it may be rounded on disk
    is_from_checkpoint: bool = False  # it is read from one, or descends from such a call
    value: object = None  # as the cluster holds it
    number: int = field(default_factory=_numbers.__next__)
    promise: Callable[[], "Promise | None"] = lambda: None

    @property
    def is_done(self) -> bool:
        """Whether the call has run, and its value was kept."""
        return self.args is None

    @property
    def inputs(self) -> list["Node"]:
        """The arguments that are results of other calls."""
        return [arg for arg in self.args or () if isinstance(arg, Node)]


class Promise:
    """A call's result as its caller holds it. A result is kept only while its promise lives."""

    def __init__(self, node: Node) -> None:
        self.node, node.promise = node, weakref.ref(self)


class Place(NamedTuple):
    """What tells one task from another. A task needs only those whose first two fields are less.

    Calls that descend from a checkpoint are apart from the others. So what outlasts that
    checkpoint, such as the data, can still be computed again when it is gone.
    """

    phase: int
    is_from_checkpoint: bool
    home: Hashable


@dataclass(eq=False)
class FusedTask:
    """Some calls in the order in which they run, with the values that come in and go out."""

    place: Place
    nodes: list[Node] = field(default_factory=list)
    inputs: list[Node] = field(default_factory=list)
    outputs: list[Node] = field(default_factory=list)

    @property
    def name(self) -> str:
        """The names of the first and the last large call, as the dashboard shows them."""
        nodes = [node for node in self.nodes if node.kind == "map"] or self.nodes
        names = (getattr(node.function, "__name__", "call") for node in (nodes[0], nodes[-1]))
        return "_to_".join(dict.fromkeys(name.strip("_<>") for name in names))

    def program(self) -> Program:
        """Return the calls in a form that holds no node, and so can be sent to a worker."""
        slots = {node: Slot(n) for n, node in enumerate([*self.inputs, *self.nodes])}
        instructions = [
            Instruction(
                node.function,
                tuple(slots[arg] if isinstance(arg, Node) else arg for arg in node.args or ()),
                node.kind == "cut",
                node.is_roundable,
            )
            for node in self.nodes
        ]
        return Program(instructions, [slots[node].index for node in self.outputs])


def fuse(wanted: Iterable[Node], keeps_reads: bool) -> list[FusedTask]:
    """Return the tasks that compute some nodes, and that keep the value of each living promise.

    A read is done anew in each task that needs it, unless `keeps_reads`.
    """
    roots = {node for node in wanted if not node.is_done}
    fusion = _Fusion(keeps_reads)
    for node in _pending_behind(roots):
        if node.kind != "read" or node in roots:
            fusion.add(node)
    return fusion.finished(roots)


def _pending_behind(roots: Iterable[Node]) -> list[Node]:
    """Return the nodes and all that they wait for, in the order in which they were recorded."""
    found = set(roots)
    stack = list(found)
    while stack:
        fresh = {node for node in stack.pop().inputs if not node.is_done} - found
        found |= fresh
        stack += fresh
    return sorted(found, key=lambda node: node.number)


class _Fusion:
    """The tasks so far, as calls are added to them in order."""

    def __init__(self, keeps_reads: bool) -> None:
        self.keeps_reads = keeps_reads
        self.phases: Counter[Hashable] = Counter()  # of each home
        self.places: dict[Node, Place] = {}  # of the task from which other tasks get a value
        self.members: defaultdict[Place, dict[Node, None]] = defaultdict(dict)
        self.first_use: dict[Node, Place] = {}  # of a value that is stored, or is read

    def add(self, node: Node) -> None:
        place = self._place_of_cut(node) if node.kind == "cut" else None
        if place is None:
            foreign = self._foreign_places(node)
            for other in foreign:
                self.phases[other.home] = max(self.phases[other.home], other.phase + 1)
            phases = [self.phases[node.home], *(other.phase + 1 for other in foreign)]
            self.phases[node.home] = max(phases)
            place = Place(max(phases), node.is_from_checkpoint, node.home)
        self._put(node, place)
        self.places[node] = place

    def _place_of_cut(self, node: Node) -> Place | None:
        """Return the first task that has the block to be cut in its memory anyway."""
        block = node.inputs[0]
        place = self.places.get(block) or self.first_use.get(block)
        return place._replace(is_from_checkpoint=node.is_from_checkpoint) if place else None

    def _foreign_places(self, node: Node) -> list[Place]:
        places = (self.places.get(arg) for arg in node.inputs if arg.kind != "read")
        return [place for place in places if place and place.home != node.home]

    def _put(self, node: Node, place: Place) -> None:
        """Add a node to a task, after the reads that the task must do for it."""
        for arg in node.inputs:
            if arg.home == place.home:
                self.first_use.setdefault(arg, place)
            if arg.kind != "read" or arg.is_done or arg in self.members[place]:
                continue
            is_kept = self.keeps_reads and arg.promise() and arg.home == place.home
            if is_kept and arg not in self.places:  # its first use, from which later tasks get it
                self.places[arg] = place._replace(is_from_checkpoint=False)
                self._put(arg, self.places[arg])
            elif not is_kept or self.places[arg].phase > place.phase:  # this task reads it anew
                self._put(arg, place)
        self.members[place][node] = None

    def finished(self, roots: set[Node]) -> list[FusedTask]:
        order = sorted(self.members, key=lambda place: place[:2])
        tasks = {p: FusedTask(p, _cuts_first(self.members[p])) for p in order if self.members[p]}
        kept = {node for node in self.places if node.promise()} | roots
        for place, task in tasks.items():
            inputs = (arg for node in task.nodes for arg in node.inputs)
            task.inputs = [arg for arg in dict.fromkeys(inputs) if arg not in self.members[place]]
            kept.update(arg for arg in task.inputs if not arg.is_done)
        for node in sorted(kept, key=lambda node: node.number):
            tasks[self.places[node]].outputs.append(node)
        return list(tasks.values())


def _cuts_first(members: Iterable[Node]) -> list[Node]:
    """Move each cut to just after its block was made or first used, which frees that sooner."""
    nodes = list(members)
    cuts: defaultdict[Node, list[Node]] = defaultdict(list)
    for node in nodes:
        if node.kind == "cut":
            cuts[node.inputs[0]].append(node)
    ordered: dict[Node, None] = {}
    stack = nodes[::-1]
    while stack:
        if (node := stack.pop()) not in ordered:
            ordered[node] = None
            stack += [cut for block in (*node.inputs, node) for cut in cuts.pop(block, [])[::-1]]
    return list(ordered)


def default_homes(calls: Sequence[Call]) -> list[Hashable]:
    """Return for each call the home of the first node that is its alone, or else its number."""
    nodes = [[arg for arg in call if isinstance(arg, Node)] for call in calls]
    uses = Counter(node for own in nodes for node in set(own))
    return [next((m.home for m in own if uses[m] == 1), n) for n, own in enumerate(nodes)]
