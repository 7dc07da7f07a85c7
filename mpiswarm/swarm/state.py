"""A method's state between two steps, as methods give it and as checkpoints hold it."""

from typing import NamedTuple

from .layout import Array

Arrays = dict[str, Array]


class State(NamedTuple):
    """Named arrays of floats, integers or booleans."""

    version: int  # of the method's names and their meanings
    shared: Arrays  # alike on every rank
    swarms: list[Arrays]  # of one rank's swarms


def copied(state: State) -> State:
    """One that shares no array with it."""

    def copy(arrays: Arrays) -> Arrays:
        return {name: array.copy() for name, array in arrays.items()}

    return State(state.version, copy(state.shared), [copy(swarm) for swarm in state.swarms])
