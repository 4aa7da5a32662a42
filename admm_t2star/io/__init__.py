"""Readers that return one `Scan`, and writers for maps and weights. Start at `read.py`.

A file in `formats` gives either named arrays, which go to `arrays`, or a table of readouts, which
goes to `readouts`, by way of `pulseq` if a Pulseq file is given. `adjust` then applies what is
the same for both. `images` reads the input of `fit`, starting at its `inputs.py`; `bids` finds the
scans of a data set; `text` reads what users type or keep in text files; and `output` writes.
"""
