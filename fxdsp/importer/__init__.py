"""Users' recordings of a coherent receiver: reading them, and synchronizing them with what was sent.

`import_recording` goes through three layers:

1. `variables` and `formats` read a file's arrays.
2. `received`, `sent` and `readings` pick the four channels and the sent symbols among them.
3. `dsp` estimates and removes all that separates the recording from a capture.

`ldbp` stands apart: it reads trained filters, not a recording.
"""
