"""Starts a proof, and gives the root relaxation's bound on the capacity, with no branching.

`validate` uses that bound as a check, and SAB uses the relaxation's optimum as a place to restart.
The sizes of network up to which there are bounds at all are set here too.
"""

from contextlib import suppress

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Bilevel, Trial
from netcap_pyomo.capacity.bound.adapter import instance_of
from netcap_pyomo.capacity.bound.instance import HORIZON
from netcap_pyomo.capacity.bound.proof import Proof
from netcap_pyomo.errors import ModelError
from netcap_pyomo.formulation.commodities import Commodities

MOST_FOR_PROOF = 50_000
"""The largest `size_of` for which the relaxation has costs, route choice and the logit."""
MOST_NODES = 2_000
"""The most nodes for which it has them."""
MOST_FOR_FREE_ROUTING = 400_000
"""The largest `size_of` for which `validate` solves a relaxation without them."""


def size_of(commodities: Commodities) -> int:
    """Return the most flow variables that a relaxation can have: origins × links in a plain case.

    In general it is the number of shortest-path trees times the number of edges.
    """
    return len(set(zip(commodities.source, commodities.layer, strict=True))) * commodities.edges


def is_small(commodities: Commodities) -> bool:
    """Tell whether a network is small enough for its upper bound to model travellers' choices."""
    nodes = len(commodities.graph.through)
    return size_of(commodities) <= MOST_FOR_PROOF and nodes <= MOST_NODES


def open_proof(problem: Bilevel, threads: int = 1, is_quiet: bool = False) -> Proof:
    """Set up the branch and bound for a problem, without solving any relaxation yet.

    Unless `is_quiet`, a notice names each part of the model that the bound leaves out. On a large
    network that includes all costs, so that trips may take any route and destination. `threads` is
    the number of threads for the LPs.
    """
    with problem.control.phase("bound"):
        instance = instance_of(problem.upper, is_small(problem.upper.statement.system.commodities))
    if not is_quiet:
        for note in instance.relaxed:
            problem.control.notice(f"In the upper bound, {note}.")
    return Proof(instance, problem.formulation.replacement("relaxation"), problem.control, threads)


def first_bound(at: Trial, floor: float = 0.0, is_quiet: bool = False) -> tuple[float, Floats]:
    """Return the root LP relaxation's bound on the total trips, and decisions to search from.

    The decisions are those of `at`, with the relaxation's optimal productions if it has any and the
    bound is finite. Only points with more than `floor` trips are considered, so the bound is at
    least that. `is_quiet` drops the notices of what the relaxation leaves out.
    """
    proof = open_proof(at.problem, is_quiet=is_quiet)
    proof.raise_floor(floor)
    with at.problem.control.phase("bound"):
        proof.relax()
    if proof.bound < HORIZON:
        return proof.bound, suggested_decision(proof, at)
    return np.inf, at.decision


def suggested_decision(proof: Proof, at: Trial) -> Floats:
    """Return a start for a local search, from the optimum of a proof's latest relaxation.

    It is the decisions of `at`, with the productions replaced by that optimum's, if there is one.
    """
    upper = at.problem.upper
    if proof.productions is None:
        return at.decision
    inputs = at.equilibrium.inputs.with_values(production=np.nan_to_num(proof.productions))
    return np.where(upper.is_production, upper.decide(inputs), at.decision)


def relaxed_decision(at: Trial) -> Floats:
    """Return the decisions of `at` with the root LP relaxation's productions, as a new start.

    If the model cannot be relaxed, or the relaxation allows no more trips than `at` has, they are
    unchanged.
    """
    with suppress(ModelError):
        return first_bound(at, at.equilibrium.total_trips, is_quiet=True)[1]
    return at.decision
