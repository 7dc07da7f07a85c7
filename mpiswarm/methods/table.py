"""Every method, by name."""

from collections import ChainMap

from . import clans, groups, master_slave, replica, segments, single
from .asynchronous.base import AsyncMethod
from .asynchronous.particles import AsyncParticles
from .asynchronous.replica import AsyncReplica
from .auto.asynchronous import AsyncAuto
from .auto.method import Auto
from .base import Method
from .front.asynchronous import AsyncAutoFront, AsyncSmpso
from .front.method import AutoFront
from .front.smpso import Smpso
from .particles import Particles

METHODS: dict[str, type[Method]] = {
    "auto": Auto,
    "ip": replica.Ip,
    "lp": replica.Lp,
    "ap": replica.Ap,
    "ilp": replica.Ilp,
    "iap": replica.Iap,
    "pso": single.Pso,
    "ldi": single.Ldi,
    "ldil": single.Ldil,
    "ldia": single.Ldia,
    "rpso": single.Rpso,
    "sync": single.Sync,
    "async": single.Async,
    "sa": groups.Sa,
    "mpso": clans.Mpso,
    "mcpso": master_slave.Mcpso,
    "sepso": segments.Sepso,
}
FRONT_METHODS: dict[str, type[Method]] = {"auto": AutoFront, "smpso": Smpso}
"""Those for several goals."""
EVERY_METHOD = ChainMap(METHODS, FRONT_METHODS)


def form_of(rule: type[Method]) -> type[AsyncMethod] | None:
    """What runs a method without steps; None if its swarms must wait for each other."""
    if issubclass(rule, AutoFront):
        return AsyncAutoFront
    if issubclass(rule, Smpso):
        return AsyncSmpso
    if issubclass(rule, Auto):
        return AsyncAuto
    if issubclass(rule, replica.Replica):
        return AsyncReplica
    if issubclass(rule, Particles) and rule.exchange is Method.exchange and not rule.waits:
        return AsyncParticles
    return None
