"""Kaldi's tables: archives and script files, in order or by key."""

import contextlib
import logging
import re
from collections.abc import Callable, Container, Generator, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

from ..errors import KaldiMllrError
from .files import FileName, Input, open_output, plain, split_offset
from .specifiers import Rspecifier, parse_rspecifier, parse_wspecifier
from .stream import Reader, Writer, decode, encode, shown
from .text import read_keyed

T = TypeVar("T")
log = logging.getLogger(__name__)
_CONTROL = re.compile(rb"[\x00-\x20\x7f]")
_RANGE = re.compile(r"(.+)\[([^\[\]]*)\]")


@dataclass(frozen=True)
class Format(Generic[T]):
    """How one kind of table entry is read, and how a ``[range]`` cuts it."""

    kind: str
    read: Callable[[Reader], T]
    cut: Callable[[Reader, T, str], T] | None = None

    def entry(self, reader: Reader, key: str) -> T:
        reader.key, reader.kind = key, self.kind
        reader.start()
        return self.read(reader)


def _next_key(reader: Reader, kind: str) -> str | None:
    reader.key, reader.kind = None, f"a table of {kind}"
    if reader.tell() == 0 and reader.peek(3) == b"\xef\xbb\xbf":
        reader.take(3)
    if not reader.skip_space():
        return None
    if reader.peek(2) == b"\0B" or reader.peek(2) in (b"[ ", b"[\n"):
        raise reader.error(
            "it holds a single object, not an archive",
            f"An archive has a key before each entry. Give a table of {kind}.",
        )
    key = reader.word("key")
    if _CONTROL.search(key):
        raise reader.error(f"expected a key, found {shown(key)}")
    if reader.peek(1) not in (b"\n", b"\r"):
        reader.take(1)
    return decode(key)


class _Order:
    """Names a repeated key, and a table that is marked sorted but is not."""

    def __init__(self, spec: Rspecifier) -> None:
        self._spec = spec
        self._seen: set[str] = set()
        self._last: str | None = None

    def check(self, key: str) -> None:
        if key == self._last or key in self._seen:
            raise KaldiMllrError(
                f'{self._spec.name}: the key "{key}" is repeated.\nKeep one entry for each key.'
            )
        if not self._spec.sorted:
            self._seen.add(key)
        elif self._last is not None and encode(key) < encode(self._last):
            raise KaldiMllrError(
                f'{self._spec.name} is marked sorted, but "{key}" comes after "{self._last}".\n'
                'Drop the "s" option, or sort it with LC_ALL=C.'
            )
        self._last = key


class _Script(Generic[T]):
    """A table read through an ``scp`` file."""

    def __init__(self, spec: Rspecifier, form: Format[T], places: dict[str, str] | None) -> None:
        self._spec, self._form = spec, form
        self._places = places or read_keyed(spec.name)
        self._open: Input | None = None
        order = _Order(spec)
        for key, place in self._places.items():
            order.check(key)
            if not place:
                raise KaldiMllrError(
                    f'{spec.name}: the line of "{key}" names no file.\n'
                    'Each line of a script file is "key file:offset".'
                )

    def _load(self, key: str, place: str) -> T:
        ranged = _RANGE.fullmatch(place)
        place = ranged[1] if ranged else place
        path, offset = split_offset(place)
        if offset and (self._open is None or self._open.name != path):
            self.close()
            self._open = Input(path)
        if offset and self._open:
            reader = self._open.reader_at(offset)
            value = self._form.entry(reader, key)
        else:
            with Input(place) as source:
                reader = source.reader
                value = self._form.entry(reader, key)
                source.finish()
        if not ranged:
            return value
        if self._form.cut is None:
            raise reader.error("only matrices take a range", "Remove the [...] from the line.")
        return self._form.cut(reader, value, ranged[2])

    def get(self, key: str) -> T | None:
        if key not in self._places:
            return None
        try:
            return self._load(key, self._places[key])
        except KaldiMllrError as error:
            if not self._spec.permissive:
                raise KaldiMllrError(f'{self._spec.name}, entry "{key}": {error}') from error
            log.warning("skipping %s", str(error).splitlines()[0])
            return None

    def __iter__(self) -> Iterator[tuple[str, T]]:
        for key in self._places:
            if (value := self.get(key)) is not None:
                yield key, value

    def close(self) -> None:
        if self._open:
            self._open.close()
            self._open = None


class _Archive(Generic[T]):
    """A table read from an ``ark``, with as few entries in memory as its order allows."""

    def __init__(self, spec: Rspecifier, form: Format[T], wanted: Container[str] | None) -> None:
        self._spec, self._form, self._wanted = spec, form, wanted
        self._source = Input(spec.name)
        self.entries = self._scan()
        # Entries that were passed on the way to another: a file's offsets, or a pipe's values.
        self._offsets: dict[str, int] = {}
        self._values: dict[str, T] = {}
        self._reached = b""
        self._asked = b""
        self._missed = False

    def _scan(self) -> Iterator[tuple[str, int, T]]:
        reader, order = self._source.reader, _Order(self._spec)
        while True:
            try:
                if (key := _next_key(reader, self._form.kind)) is None:
                    return
                offset, value = reader.tell(), self._form.entry(reader, key)
            except KaldiMllrError as error:
                if not self._spec.permissive:
                    raise
                log.warning("ignoring the rest of %s", str(error).splitlines()[0])
                return
            order.check(key)
            yield key, offset, value

    def __iter__(self) -> Iterator[tuple[str, T]]:
        return ((key, value) for key, _, value in self.entries)

    def get(self, key: str) -> T | None:
        wanted = encode(key)
        streaming = self._spec.sorted and self._spec.called_sorted
        if self._spec.called_sorted and wanted < self._asked:
            raise KaldiMllrError(
                f'{self._spec.name} has the "cs" option, but "{key}" is needed after '
                f'"{decode(self._asked)}".\nDrop "cs", or sort spk2utt with LC_ALL=C so that '
                "its utterances are in order too."
            )
        self._asked = wanted
        if key in self._values:
            return self._values.pop(key)
        if key in self._offsets:
            return self._form.entry(self._source.reader_at(self._offsets.pop(key)), key)
        while not (self._spec.sorted and self._reached > wanted):
            if (entry := next(self.entries, None)) is None:
                break
            next_key, offset, value = entry
            self._reached = encode(next_key)
            if next_key == key:
                return value
            if self._wanted is not None and next_key not in self._wanted:
                continue
            if streaming:
                self._values = {next_key: value}
            elif self._source.seekable:
                self._offsets[next_key] = offset
            else:
                self._values[next_key] = value
        self._missed = True
        return None

    def finish(self) -> None:
        # The rest may repeat a key or, if wrongly marked sorted, hold one that seemed missing.
        if self._missed or not self._spec.sorted:
            for _ in self.entries:
                pass
        if not self._spec.permissive:
            self._source.finish()

    def close(self) -> None:
        self._source.close()


@contextlib.contextmanager
def open_table(
    rspecifier: str,
    form: Format[T],
    wanted: Container[str] | None = None,
    places: dict[str, str] | None = None,
) -> Iterator[_Script[T] | _Archive[T]]:
    """A table to iterate over, or to ``get`` from, each key at most once.

    Naming the ``wanted`` keys saves keeping the others that a pipe brings on the way.
    ``places`` are the lines of a script file that has been read already.
    """
    spec = parse_rspecifier(rspecifier)
    table = _Script(spec, form, places) if spec.script else _Archive(spec, form, wanted)
    try:
        yield table
        if isinstance(table, _Archive):
            table.finish()
    finally:
        table.close()


def places_in(path: FileName, form: Format[T]) -> dict[str, str]:
    """The lines of a script file for a plain archive."""
    with contextlib.closing(_Archive(parse_rspecifier(f"ark:{plain(path)}"), form, None)) as table:
        return {key: f"{plain(path)}:{offset}" for key, offset, _ in table.entries}


def read_table(rspecifier: str, form: Format[T]) -> Generator[tuple[str, T], None, None]:
    with open_table(rspecifier, form) as table:
        yield from table


@contextlib.contextmanager
def table_writer(
    wspecifier: str, write: Callable[[Writer, T], None], binary: bool = True
) -> Iterator[Callable[[str, T], None]]:
    """Yield a function that adds an entry. Files take their names when the block ends."""

    def whole(writer: Writer, value: T) -> Iterator[bytes]:
        write(writer, value)
        yield writer.value()

    with streaming_writer(wspecifier, whole, binary) as put:
        yield put


@contextlib.contextmanager
def streaming_writer(
    wspecifier: str, parts: Callable[[Writer, T], Iterator[bytes]], binary: bool = True
) -> Iterator[Callable[[str, T], None]]:
    """The same for entries that are too large to hold: ``parts`` gives an entry's bytes."""
    spec = parse_wspecifier(wspecifier, binary)
    places = read_keyed(spec.script) if spec.archive is None and spec.script else {}
    position = 0

    def put(key: str, value: T) -> None:
        nonlocal position
        raw = encode(key)
        if not raw or _CONTROL.search(raw):
            raise KaldiMllrError(
                f"{wspecifier}: {shown(raw)} cannot be a key.\n"
                "Keys are not empty and hold no spaces or control characters."
            )
        data = parts(Writer(spec.binary), value)
        if to_archive:
            to_archive(raw + b" ")
            position += len(raw) + 1
            if to_script:
                to_script(raw + encode(f" {spec.archive}:{position}\n"))
            for part in data:
                to_archive(part)
                position += len(part)
        elif places.get(key):
            with open_output(places[key]) as to_file:
                for part in data:
                    to_file(part)
        elif not spec.permissive:
            raise KaldiMllrError(
                f'{spec.script} names no file for "{key}".\n'
                'Add its line, or write "ark,scp:out.ark,out.scp" to make a new script file.'
            )

    with contextlib.ExitStack() as stack:
        to_archive = to_script = None
        if spec.archive is not None:
            if spec.script is not None:
                to_script = stack.enter_context(open_output(spec.script))
            to_archive = stack.enter_context(open_output(spec.archive))
        yield put
