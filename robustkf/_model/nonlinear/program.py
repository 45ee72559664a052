"""A model's functions and their derivatives, as instructions for _kernels/dynamics/program.pxi.

Each function has three routines, for its values, its slopes and its noise. What does not depend
on the state is in one more, which runs once a step, and constants are set once for all. A row that
is linear in the state needs no value: it is given by its slopes and an offset.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..system import as_table
from .derivatives import Slopes, dependences, jacobian
from .function import Function
from .graph import LEAVES, Graph, evaluate, needed, operands
from .tracing import Variables

SIDES = ("transition", "observation")


class Side(NamedTuple):
    """The nodes of one function and of its noise."""

    values: list[int]
    slopes: list[Slopes]
    noise: list[int] | None  # row by row; None if the covariance is an array


def _in_degrees(graph: Graph, node: int) -> bool:
    name, first, *_ = graph.nodes[node]
    return name == "multiply" and graph.value(first) == 180 / math.pi


def _period(graph: Graph, node: int) -> float:
    """Of a value that the function itself wraps, by arctan2 or %; otherwise 0."""
    name, *parts = graph.nodes[node]
    while name in ("add", "subtract", "negative"):
        varying = [part for part in parts if graph.value(part) is None]
        if len(varying) != 1:
            return 0
        node = varying[0]
        name, *parts = graph.nodes[node]
    if _in_degrees(graph, node):
        radians = parts[1]
        return 360 if graph.nodes[radians][0] == "arctan2" and _period(graph, radians) else 0
    if name == "arctan2" and graph.value(parts[1]) is None:
        return 2 * math.pi
    period = abs(graph.value(parts[1]) or 0) if name == "remainder" else 0
    return period if math.isfinite(period) else 0


class Program:
    def __init__(
        self, functions: tuple[Function | None, ...], variables: Variables, unscented: bool
    ) -> None:
        """`functions` are f, h, Q and R."""
        self.graph = graph = Graph()
        self.variables, self.sides = variables, dict[str, Side]()
        for name, function, noise in zip(SIDES, functions[:2], functions[2:], strict=True):
            assert function is not None
            values, entries = graph.copied(function.nodes, function.results), None
            if noise is not None:
                scale, entries = graph.leaf("scale", name), graph.copied(noise.nodes, noise.results)
                entries = [graph.apply("multiply", scale, entry) for entry in entries]
            self.sides[name] = Side(values, jacobian(graph, values), entries)
        self._depends = dependences(graph)
        self.periods = {
            name: np.array([_period(graph, node) for node in side.values], float)
            for name, side in self.sides.items()
        }
        self.curved_rows, self.curved_states, self.patterns = {}, {}, {}
        for name, side in self.sides.items():
            curved = [self._depends[node].curved for node in side.values]
            states = [j for j in range(variables.states) if any(c >> j & 1 for c in curved)]
            rows, pattern = np.flatnonzero([*map(bool, curved)]), self._pattern(side)
            if unscented:  # The regression may find a slope in any state that the points move.
                pattern[np.ix_(rows, np.array(states, int))] = True
            self.curved_rows[name], self.curved_states[name] = rows, states
            self.patterns[name] = pattern
        self.settings: dict[str, Any] = {}
        self.tables: dict[str, np.ndarray] = {}
        _Assembler(self, unscented).assemble()

    def _pattern(self, side: Side) -> np.ndarray:
        pattern = np.zeros((len(side.values), self.variables.states), bool)
        for row, slopes in zip(pattern, side.slopes, strict=True):
            row[[*slopes]] = True
        return pattern

    def turn(self, sensor: int) -> float:
        """A whole turn of a sensor that is said to be an angle."""
        node, own = self.sides["observation"].values[sensor], self.periods["observation"][sensor]
        return own or (360 if _in_degrees(self.graph, node) else 2 * math.pi)

    def reads(self, name: str) -> np.ndarray:
        """(rows, n) bool: the entries of a function's Jacobian that are not plainly 0."""
        return self._pattern(self.sides[name])

    def has_constant_slopes(self, name: str) -> bool:
        slopes = (node for row in self.sides[name].slopes for node in row.values())
        return not len(self.curved_rows[name]) and None not in map(self.graph.value, slopes)

    def at(
        self, name: str, leaf: Callable[[str, Any], Any], series: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """A function's values, slopes and noise by NumPy, each with a leading axis of series."""
        side, n = self.sides[name], self.variables.states
        size, wanted = len(side.values), [node for row in side.slopes for node in row.values()]
        found = evaluate(self.graph.nodes, [*side.values, *wanted, *(side.noise or ())], leaf)
        values, slopes = np.empty((series, size)), np.zeros((series, size, n))
        for i, (node, row) in enumerate(zip(side.values, side.slopes, strict=True)):
            values[:, i] = found[node]
            for j, slope in row.items():
                slopes[:, i, j] = found[slope]
        if side.noise is None:
            return values, slopes, None
        noise = np.zeros((series, size * size))
        for i, node in enumerate(side.noise):
            noise[:, i] = found[node]
        return values, slopes, noise.reshape(series, size, size)


class _Assembler:
    """Fills a program's settings and tables. No register serves two nodes."""

    def __init__(self, program: Program, unscented: bool) -> None:
        self.program, self.graph, self.unscented = program, program.graph, unscented
        self.count = 0  # of registers
        self.constants: list[float] = []  # a register and its value, in turn
        self.codes: dict[str, int] = {}  # the number of each operation that is used
        self.by_step: list[int] = []  # the instructions that do not depend on the state
        self.shared: dict[int, int] = {}  # the registers of nodes that do not depend on the state
        self.firsts: dict[str, int] = {}  # the first register of each block

    def block(self, name: str, size: int) -> int:
        """Reserve registers that the core finds by name, and give the first."""
        self.firsts[name] = self.count
        self.count += size
        return self.firsts[name]

    def fresh(self) -> int:
        self.count += 1
        return self.count - 1

    def emit(self, code: list[int], name: str, to: int, *sources: int) -> None:
        """An instruction is five numbers: the operation, its result's register and three more."""
        operation = self.codes.setdefault(name, len(self.codes) + 1)
        padded = [*sources, 0, 0][:3]
        code += [operation, to, *padded]

    def varies(self, node: int) -> bool:
        """With the state. Nodes that are newer than the analysis are offsets, which do not."""
        depends = self.program._depends
        return node < len(depends) and bool(depends[node].reads)

    def leaf(self, kind: str, key: Any) -> int:
        if kind == "constant":
            self.constants += [register := self.fresh(), key]
            return register
        if kind == "parameter":
            return self.firsts["parameters"] + self.program.variables.parameters.index(key)
        if kind == "scale":
            return self.firsts[f"{key}.scale"]
        return self.firsts["state" if kind == "state" else "inputs"] + key

    def routine(
        self, name: str, results: dict[int, int], known: dict[int, int], renewed: Any = ()
    ) -> dict[int, int]:
        """Compute a node into each register of `results`, after the routine that left `known`.

        The core changes the registers in `renewed`, so even constants are put there each time.
        """
        code, own = list[int](), dict(known)
        destinations = {node: register for register, node in results.items()}
        for node in needed(self.graph.nodes, results.values()):
            if node in own or node in self.shared:
                continue
            kind, key, *_ = self.graph.nodes[node]
            if kind in LEAVES:
                self.shared[node] = self.leaf(kind, key)
                continue
            sources = [own.get(i, self.shared.get(i, 0)) for i in operands(self.graph.nodes[node])]
            if self.varies(node):
                own[node] = destinations[node] if node in destinations else self.fresh()
                self.emit(code, kind, own[node], *sources)
            else:
                self.shared[node] = self.fresh()
                self.emit(self.by_step, kind, self.shared[node], *sources)
        for register, node in results.items():
            value, source = self.graph.value(node), own.get(node, self.shared.get(node, 0))
            if self.varies(node) or register in renewed:
                if source != register:
                    self.emit(code, "copy", register, source)
            elif value is None or not math.isfinite(value):
                self.emit(self.by_step, "copy", register, source)
            elif value:
                self.constants += [register, value]
        self.program.tables[name] = as_table(code)
        return own

    def side(self, name: str, side: Side) -> None:
        """The three routines of one function."""
        graph, program = self.graph, self.program
        n, size = program.variables.states, len(side.values)
        rows, states = program.curved_rows[name].tolist(), program.curved_states[name]
        value, offset = self.block(f"{name}.value", size), self.block(f"{name}.offset", size)
        slope, zero = self.block(f"{name}.slope", size * n), graph.constant(0)
        known = self.routine(f"{name}.values", {value + i: side.values[i] for i in rows}, {})

        renewed = set[int]()
        if self.unscented:  # The core overwrites these slopes with those of its regression.
            renewed = {slope + i * n + j for i in rows for j in states}
        results = dict.fromkeys(sorted(renewed), zero)
        results |= {
            slope + i * n + j: s for i, row in enumerate(side.slopes) for j, s in row.items()
        }
        linear_rows = sorted({*range(size)} - {*rows})
        offsets = graph.copied(
            graph.nodes,
            [side.values[i] for i in linear_rows],
            lambda kind, key: zero if kind == "state" else graph.leaf(kind, key),
        )
        results |= {offset + i: node for i, node in zip(linear_rows, offsets, strict=True)}
        self.routine(f"{name}.slopes", results, known, renewed)

        noise = self.block(f"{name}.noise", size * size)
        entries = {noise + i: node for i, node in enumerate(side.noise or ()) if node != zero}
        self.routine(f"{name}.noises", entries, known)
        diagonal = range(noise, noise + size * size, size + 1)
        program.settings[f"{name}.correlated"] = any(i not in diagonal for i in entries)
        program.settings[f"{name}.traced_noise"] = side.noise is not None
        program.tables |= {f"{name}.rows": as_table(rows), f"{name}.states": as_table(states)}

    def assemble(self) -> None:
        program, (n, k, parameters) = self.program, self.program.variables
        for name, size in (("state", n), ("inputs", k), ("parameters", len(parameters))):
            self.block(name, size)
        for name in SIDES:
            self.block(f"{name}.scale", 1)
        for name, side in program.sides.items():
            self.side(name, side)
        program.settings |= {f"{name}_at": first for name, first in self.firsts.items()}
        program.settings |= {f"operation.{name}": code for name, code in self.codes.items()}
        program.settings |= {
            "registers": self.count,
            "n_inputs": k,
            "n_parameters": len(parameters),
        }
        program.tables |= {"constants": as_table(self.constants), "by_step": as_table(self.by_step)}


@lru_cache(16)
def compiled(
    functions: tuple[Function | None, ...], variables: Variables, unscented: bool
) -> Program:
    return Program(functions, variables, unscented)
