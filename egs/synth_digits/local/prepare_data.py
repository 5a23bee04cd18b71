"""Synthetic digit strings from espeak-ng: low voices to train on, high ones to adapt to.

The argument is a folder for the audio.
"""

import random
import subprocess
import sys
from pathlib import Path

from corpus import DIGITS, Recording, write_recipe

TRAIN = ["en-us+m1", "en-us+m2", "en-us+m3", "en-us+m4", "en-us+m6", "en-us+m7"]
TEST = ["en-us+f2", "en-us+f3", "en-us+f4", "en-us+f5"]


def speak(voice: str, count: int, pitch: int) -> list[Recording]:
    chance, speaker, recordings = random.Random(voice), voice.partition("+")[2], []
    for number in range(count):
        words = chance.choices(list(DIGITS), k=chance.randint(3, 6))
        audio = Path(sys.argv[1], f"{speaker}-{number:02}.wav")
        audio.parent.mkdir(parents=True, exist_ok=True)
        manner = ["-s", chance.randint(130, 210), "-p", pitch + chance.randint(-15, 15)]
        command = ["espeak-ng", "-v", voice, *manner, "-w", audio, " ".join(words).lower()]
        try:
            subprocess.run(list(map(str, command)), check=True)
        except FileNotFoundError:
            raise SystemExit("espeak-ng is missing: apt-get install espeak-ng") from None
        recordings.append(Recording(speaker, f"{number:02}", audio, words))
    return recordings


write_recipe(
    [recording for voice in TRAIN for recording in speak(voice, 30, pitch=35)],
    [recording for voice in TEST for recording in speak(voice, 30, pitch=75)],
    DIGITS,
    adapt_on=10,
)
