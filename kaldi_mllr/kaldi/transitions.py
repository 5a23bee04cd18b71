"""``<TransitionModel>``, with its topology."""

import numpy as np

from ..base import limits
from ..gmm.model import HmmState, Transitions
from .matrix import read_vector, write_array
from .stream import Reader, Writer, shown

Topologies = tuple[tuple[tuple[HmmState, ...], ...], dict[int, int]]


def _read_binary_topology(reader: Reader) -> Topologies:
    phones = reader.integer_vector("phones", limits.PHONES).tolist()
    entry_of = reader.integer_vector("phones", limits.PHONES).tolist()
    size = reader.count("topologies", limits.PHONES, minimum=-1)
    two_classes = size == -1
    topologies = []
    for _ in range(reader.count("topologies", limits.PHONES) if two_classes else size):
        states = []
        for _ in range(reader.count("HMM states", limits.HMM_STATES)):
            forward = reader.integer()
            loop = reader.integer() if two_classes else forward
            count = reader.count("transitions", limits.HMM_STATES)
            arcs = tuple((reader.integer(), reader.real()) for _ in range(count))
            states.append(HmmState(forward, loop, arcs))
        topologies.append(tuple(states))
    reader.expect(b"</Topology>")
    topology_of = {phone: entry for phone, entry in enumerate(entry_of) if entry != -1}
    if phones != list(topology_of):
        raise reader.error("the topology's two lists of phones disagree")
    return tuple(topologies), topology_of


def _read_text_state(reader: Reader, number: int) -> HmmState:
    if reader.count("HMM states", limits.HMM_STATES) != number:
        raise reader.error("the states of a topology are out of order")
    forward = loop = -1
    arcs = []
    while (token := reader.token()) != b"</State>":
        if token in (b"<PdfClass>", b"<ForwardPdfClass>"):
            forward = loop = reader.integer()
        elif token == b"<SelfLoopPdfClass>":
            loop = reader.integer()
        elif token == b"<Transition>":
            arcs.append((reader.integer(), reader.real()))
        else:
            raise reader.error(f"expected </State>, found {shown(token)}")
    return HmmState(forward, loop, tuple(arcs))


def _read_text_topology(reader: Reader) -> Topologies:
    topologies: list[tuple[HmmState, ...]] = []
    topology_of: dict[int, int] = {}
    while (token := reader.token()) == b"<TopologyEntry>":
        reader.expect(b"<ForPhones>")
        for phone in reader.numbers(reader.until(b"<").split(), "i4").tolist():
            if reader.bounded(phone, "as a phone", limits.PHONES - 1, minimum=1) in topology_of:
                raise reader.error(f"phone {phone} has two topologies")
            topology_of[phone] = len(topologies)
        reader.expect(b"/ForPhones>")
        states: list[HmmState] = []
        while (token := reader.token()) == b"<State>":
            states.append(_read_text_state(reader, len(states)))
        if token != b"</TopologyEntry>":
            raise reader.error(f"expected </TopologyEntry>, found {shown(token)}")
        topologies.append(tuple(states))
    if token != b"</Topology>":
        raise reader.error(f"expected </Topology>, found {shown(token)}")
    return tuple(topologies), topology_of


def read_transitions(reader: Reader) -> Transitions:
    reader.expect(b"<TransitionModel>")
    reader.expect(b"<Topology>")
    topologies, topology_of = (_read_binary_topology if reader.binary else _read_text_topology)(
        reader
    )
    if not all(0 <= entry < len(topologies) for entry in topology_of.values()) or not all(
        0 <= target < len(states) and 0 < probability < 2
        for states in topologies
        for state in states
        for target, probability in state.arcs
    ):
        raise reader.error("the topology has a transition or a phone that leads nowhere")
    token = reader.token()
    if token not in (b"<Triples>", b"<Tuples>"):
        raise reader.error(f"expected <Triples> or <Tuples>, found {shown(token)}")
    width = 3 if token == b"<Triples>" else 4
    count = reader.count("transition states", limits.TRANSITIONS, minimum=1)
    tuples = reader.integers(count * width).reshape(count, width)[:, [0, 1, 2, -1]]
    reader.expect(b"</" + token[1:])
    reader.expect(b"<LogProbs>")
    log_probs = read_vector(reader)
    reader.expect(b"</LogProbs>")
    reader.expect(b"</TransitionModel>")
    ids = 1
    for phone, state in tuples[:, :2].tolist():
        if phone not in topology_of or not 0 <= state < len(topologies[topology_of[phone]]):
            raise reader.error(f"state {state} of phone {phone} is not in the topology")
        ids += len(topologies[topology_of[phone]][state].arcs)
    if ids != len(log_probs) or not (np.abs(log_probs) < limits.MAGNITUDE).all():
        raise reader.error("the transition probabilities do not fit the topology")
    return Transitions(topologies, topology_of, tuples, log_probs.astype(np.float32))


def _write_binary_topology(writer: Writer, model: Transitions, two_classes: bool) -> None:
    phones = sorted(model.topology_of)
    writer.integer_vector(np.array(phones))
    writer.integer_vector(np.array([model.topology_of.get(p, -1) for p in range(phones[-1] + 1)]))
    writer.integers([-1, len(model.topologies)] if two_classes else [len(model.topologies)])
    for states in model.topologies:
        writer.integers([len(states)])
        for state in states:
            classes = [state.forward_class, state.loop_class][: 2 if two_classes else 1]
            writer.integers([*classes, len(state.arcs)])
            for target, probability in state.arcs:
                writer.integers([target])
                writer.real(probability)


def _write_text_topology(writer: Writer, model: Transitions, two_classes: bool) -> None:
    for entry, states in enumerate(model.topologies):
        writer.line("<TopologyEntry>")
        writer.line("<ForPhones>")
        writer.integers(sorted(p for p, index in model.topology_of.items() if index == entry))
        writer.newline()
        writer.line("</ForPhones>")
        for number, state in enumerate(states):
            writer.field("<State>", number)
            if state.forward_class != -1 and two_classes:
                writer.field("<ForwardPdfClass>", state.forward_class)
                writer.field("<SelfLoopPdfClass>", state.loop_class)
            elif state.forward_class != -1:
                writer.field("<PdfClass>", state.forward_class)
            for target, probability in state.arcs:
                writer.field("<Transition>", target)
                writer.real(probability)
            writer.line("</State>")
        writer.line("</TopologyEntry>")


def write_transitions(writer: Writer, model: Transitions) -> None:
    two_classes = any(s.forward_class != s.loop_class for t in model.topologies for s in t)
    writer.line("<TransitionModel>")
    writer.line("<Topology>")
    (_write_binary_topology if writer.binary else _write_text_topology)(writer, model, two_classes)
    writer.line("</Topology>")
    name = "Tuples" if two_classes else "Triples"
    writer.field(f"<{name}>", len(model.tuples))
    writer.newline()
    for row in model.tuples[:, : 3 + two_classes].tolist():
        writer.integers(row)
        writer.newline()
    writer.line(f"</{name}>")
    writer.line("<LogProbs>")
    write_array(writer, model.log_probs)
    writer.line("</LogProbs>")
    writer.line("</TransitionModel>")
