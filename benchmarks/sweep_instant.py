"""Imported by the workers of `benchmarks/cluster.py driver`, to make trials take no time.

Each worker really runs the first segment of each kind. For later ones it returns the same files, and the same errors
scaled by the trial's key, so the driver has as much to do as for real trials.
"""

from dataclasses import replace

from osdl.sweep.trial import Record
from osdl.sweep.worker.jobs import JobFiles
from osdl.sweep.worker.segments import Segment, SegmentRunner

_really_run = SegmentRunner.run
_examples: dict[tuple[object, ...], tuple[Record, list[bytes]]] = {}


def instant(runner: SegmentRunner, segment: Segment, files: JobFiles) -> Record:
    before = segment.record
    if (kind := (len(before.curve), *segment.points)) not in _examples:
        record = _really_run(runner, segment, apart := JobFiles())
        _examples[kind] = record, [apart.written[name] for name in record.files]
    example, contents = _examples[kind]
    scale = 1 + int(segment.key, 16) % 1000 / 25_000
    errors = [
        {name: value if name == "visits" else value * scale for name, value in each.items()} for each in example.curve
    ]
    metrics = {name: value * scale for name, value in example.metrics.items()}
    curve = before.curve + errors[len(before.curve) :]
    record = replace(example, key=segment.key, legs=before.legs + 1, curve=curve, metrics=metrics, seconds=1e-6)
    for name, content in zip(record.files, contents, strict=True):
        with files.create(name) as stream:
            stream.write(content)
    return record


SegmentRunner.run = instant  # type: ignore[method-assign,assignment]
