"""Running a method: on one speaker, on a stream of them, and over decoding passes."""
