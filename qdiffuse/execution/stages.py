"""Cutting a run into stages: circuits that use no wire again once it is measured."""

from dataclasses import replace

from qdiffuse.circuits.circuit import Circuit, Step


def stages(circuit: Circuit) -> list[Step]:
    """Return steps that do the same as the circuit's, each with at most one refresh and one weak step.

    Each piece of a hop becomes a stage, and the last piece takes the first weak step. A refresh acts on the
    chain alone, so further weak steps can follow it, as stages without a hop.
    """
    check_readable(circuit, stepwise=True)
    cut = []
    for step in circuit.steps:
        piece = replace(step.hop, pieces=1, shift=step.hop.shift / step.hop.pieces)
        no_hop = replace(step.hop, pieces=0, shift=0 * step.hop.shift)
        cut += [Step(piece, (), step.refresh)] * (step.hop.pieces - 1)
        cut.append(Step(piece, step.interactions[:1], step.refresh))
        cut += [Step(no_hop, [one], None) for one in step.interactions[1:]]
    return cut


def check_readable(circuit: Circuit, stepwise: bool) -> None:
    """Refuse a circuit whose system has no state of its own where it would be measured."""
    if stepwise and not can_be_cut(circuit):
        raise ValueError(
            "the stepwise form reads the system out after each step, which needs refresh='mode' and segment=1"
        )
    if not circuit.ends_refreshed:
        raise ValueError("a circuit that is measured must end with its chain in |r⟩: use refresh='mode'")


def can_be_cut(circuit: Circuit) -> bool:
    """Whether the system has a state of its own after each step."""
    return all(step.refresh in ("mode", "site") for step in circuit.steps)
