from ..adapt.stand_in import shrunk
from ..io.kaldi.model import read_model, write_model
from .command import command


@command("<model> <model-out>", "kaldi-mllr shrink exp/tri1/final.mdl stand_in.mdl")
def run(model: str, model_out: str) -> None:
    """Write the small stand-in for a large model, with which a script's first pass searches."""
    write_model(model_out, shrunk(read_model(model))[0])
