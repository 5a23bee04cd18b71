"""The exception that a user's mistake raises."""

from collections.abc import Sequence


class KaldiMllrError(Exception):
    """Bad input or a failed file operation. The message names the file, the key and the cure.

    Examples
    --------
    >>> try:
    ...     km.read_model("lexicon.txt")
    ... except km.KaldiMllrError as error:
    ...     print(str(error).partition(":")[0])
    lexicon.txt
    """


class Unusable(KaldiMllrError):
    """Why one utterance is skipped, as a clause such as "it is silent"."""


OTHER_FEATURES = (
    "If it is speech of the model's language, its features are not those of the model's training. "
    "Check that mfcc.conf is that of the training data, that the model's folder has its cmvn_opts "
    "(for --norm-vars) and delta_opts, and that it was not trained on PLP or filterbank features."
)


def file_error(error: OSError) -> KaldiMllrError:
    said = f"{error.filename}: {error.strerror}" if error.filename else error
    return KaldiMllrError(f"{said}.\nCheck the path, its permissions and the free space.")


def missing_extra(error: ModuleNotFoundError) -> KaldiMllrError:
    extra = "report" if error.name == "matplotlib" else "decode"
    return KaldiMllrError(
        f"this needs the Python module {error.name}.\n"
        f'Install the "{extra}" extra: pip install ".[{extra}]" in the clone of kaldi-mllr.'
    )


def check_version(name: object, version: object, known: object) -> None:
    """For a file in one of our own formats."""
    if version != known:
        raise KaldiMllrError(
            f"{name} has format version {version}, and this release reads {known}.\n"
            "Upgrade kaldi-mllr."
        )


def counted(number: int, noun: str) -> str:
    """For a message: "1 word", "2 words"."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


def first_few(names: Sequence[str], maximum: int = 20) -> str:
    """For a message: all the names, or the first few and how many more there are."""
    more = f" and {len(names) - maximum} more" if len(names) > maximum else ""
    return " ".join(names[:maximum]) + more
