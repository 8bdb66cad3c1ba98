"""Cutting a section into pieces: those that stay on the tape, and those that are one loop each."""

from typing import NamedTuple

from malcore.instructions import Instruction, Place
from malcore.native.function import compilable
from malcore.program import Bank, Program

# Compile time grows faster than a function's length.
_LONGEST_PIECE = 250

_Span = tuple[int, int, int]  # a bank, an index and a number of registers


class Piece(NamedTuple):
    """Instructions, and those of their results that something after them reads."""

    code: list[Instruction]
    stored: set[Place]


def pieces(section: list[Instruction], program: Program, lanes: int) -> list[Piece]:
    live = bytearray(program.registers)
    live[program.lasting.start : program.lasting.stop] = b"\1" * len(program.lasting)
    found = []
    for code in reversed(_runs(section, program, lanes)):
        stored = {
            (bank, index)
            for _, (bank, index), _, size, *_ in code
            if bank != Bank.REGISTERS or live.find(1, index, index + size) >= 0
        }
        found.append(Piece(code, stored))
        for instruction in reversed(code):
            marks = [((*instruction.result, instruction.size), b"\0")]
            marks += [(span, b"\1") for span in _reads(instruction, program)]
            for (bank, index, size), mark in marks:
                if bank == Bank.REGISTERS:
                    live[index : index + size] = mark * size
    return found[::-1]


def _reads(instruction: Instruction, program: Program) -> list[_Span]:
    extents = instruction.extents(program.indices)
    return [(*place, size) for place, size in zip(instruction.operands, extents, strict=True)]


def _runs(section: list[Instruction], program: Program, lanes: int) -> list[list[Instruction]]:
    """One loop can do instructions of one size, unless an entry depends on any other's."""
    runs: list[list[Instruction]] = []
    read: set[_Span] = set()
    written: set[_Span] = set()
    previous = None
    for instruction in section:
        size = instruction.size if compilable(instruction, lanes) else 0
        reads = _reads(instruction, program) if size > 1 else []
        writes = [(*instruction.result, size)] if size > 1 else []
        if (
            size != previous
            or len(runs[-1]) == _LONGEST_PIECE
            or any(_are_askew(ours, other) for ours in reads for other in written)
            or any(_are_askew(ours, other) for ours in writes for other in read | written)
        ):
            runs.append([])
            read, written, previous = set(), set(), size
        runs[-1].append(instruction)
        read.update(reads)
        written.update(writes)
    return runs


def _are_askew(one: _Span, other: _Span) -> bool:
    (bank, start, size), (other_bank, other_start, other_size) = one, other
    return bank == other_bank and -size < start - other_start < other_size and one != other
