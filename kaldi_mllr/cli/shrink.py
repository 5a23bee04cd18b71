from ..adapt.stand_in import shrunk
from ..io.kaldi.model import read_model, write_model
from .command import Command


def run(args: list[str]) -> None:
    """Write the small stand-in for a large model, with which a script's first pass searches."""
    write_model(args[1], shrunk(read_model(args[0]))[0])


COMMAND = Command(run, "<model> <model-out>", "kaldi-mllr shrink exp/tri1/final.mdl stand_in.mdl")
