"""A transcode without the encoding, whose outcome is compared with the origin's own segment."""

from dash_server.transcoding.captions import carried_messages
from dash_server.transcoding.mp4 import (
    Init,
    Sample,
    UnfitRungError,
    event_boxes,
    read_init,
    read_segment,
)
from dash_server.transcoding.parameter_sets import Display, ParameterSets
from dash_server.transcoding.rung import Declared, ExampleNeededError, read_example, read_streams
from dash_server.transcoding.timing import time_pictures


def rehearse(
    master_init: bytes, master: bytes, target_init: bytes, own: bytes | None, declared: Declared
) -> Declared:
    """Raise MediaError unless a transcode could stand in for `own`, the origin's segment.

    Return what that transcode must be told.
    """
    source, target = read_init(master_init), read_init(target_init)
    masters = read_segment(master, source)[1]
    example = read_example(master_init, master, target_init, own) if own else None
    try:
        top, rung = read_streams(source, target, declared, masters)
        count = len(time_pictures(top, rung, masters, declared).sources)
    except ExampleNeededError:
        if declared.example or not example:
            raise
        return rehearse(master_init, master, target_init, own, declared._replace(example=example))
    if not (own and example):
        return declared
    samples = read_segment(own, target)[1]
    # Encoders differ on whether a video's last fraction of a picture counts.
    if abs(count - len(samples)) > declared.is_last:
        raise UnfitRungError(
            f"a segment has {len(samples)} pictures, where its stated frame rate gives {count}"
        )
    if not target.in_band and example.sets and not _mean_the_same(example.sets, rung.sets):
        raise UnfitRungError("its segments replace the parameter sets of its `avc1` sample entry")
    if _has_captions(samples, target) and not _has_captions(masters, source):
        raise UnfitRungError("it has captions that the master lacks")
    if event_boxes(own) and not event_boxes(master):
        raise UnfitRungError("it has events (`emsg`) that the master lacks")
    return declared


def _has_captions(samples: list[Sample], init: Init) -> bool:
    pictures = (carried_messages(sample.data, init.length_bytes) for sample in samples)
    return any(message.is_caption for messages in pictures for message in messages)


def _mean_the_same(one: ParameterSets, other: ParameterSets) -> bool:
    """Say whether a slice decodes alike with both, however they are spelt and shown."""
    bare = [
        each._replace(sequence=each.sequence._replace(display=Display(), level=0), units=(b"", b""))
        for each in (one, other)
    ]
    return bare[0] == bare[1]
