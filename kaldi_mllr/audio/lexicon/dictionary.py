"""A lexicon in either form, checked against the model."""

from pathlib import Path

from ...errors import KaldiMllrError
from ...kaldi.files import FileName, plain
from ...kaldi.folders.checks import checked_phone_names
from ...kaldi.folders.exp_dir import ExpDir
from .files import Dictionary, check_phones, read_lang, read_text_lexicon


def open_dictionary(lexicon: FileName, exp: ExpDir) -> tuple[Dictionary, dict[str, int]]:
    """From a lang folder or a text file; and the names of the model's phones."""
    if Path(lexicon).is_dir():
        if exp.audio.phone_map:
            raise KaldiMllrError(
                f"{lexicon} is a lang folder, which has the model's phones.\n"
                "Give a text lexicon, or drop --phone-map."
            )
        names = checked_phone_names(Path(lexicon), exp)
        return read_lang(lexicon), names
    return read_text_lexicon(plain(lexicon), exp), exp.phones


def checked_dictionary(lexicon: FileName, exp: ExpDir) -> tuple[Dictionary, dict[str, int]]:
    """The same, if the model has its phones."""
    dictionary, names = open_dictionary(lexicon, exp)
    check_phones(dictionary, lexicon, exp)
    return dictionary, names
