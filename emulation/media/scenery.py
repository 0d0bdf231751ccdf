"""The live demo's picture: a user's file, or a drawn train ride past mountains at sunset."""

import hashlib
import secrets
from collections.abc import Iterator
from pathlib import Path

import av
import numpy as np
from numpy.typing import NDArray

from emulation.media.clips import Picture, clip_folder
from telcocdn.errors import InputError, RunError

_WIDTH, _HEIGHT, _FRAME_RATE, _LENGTH_S = 640, 360, 24, 10
_HORIZON, _SHORE = 250, 262
_SKY = (0, (24, 28, 82)), (110, (118, 62, 132)), (190, (246, 120, 98)), (_HORIZON, (255, 208, 120))
_RIDGES = (
    # The height of its foot and of its peaks, its colour, and the screens that pass in one loop
    (215, 70, (168, 88, 128), 1),
    (240, 62, (104, 58, 116), 2),
    (258, 44, (54, 38, 88), 3),
)

Pixels = NDArray[np.float32]


def own_picture(path: Path, length_s: float) -> Picture:
    try:
        with av.open(str(path.absolute())) as file:
            if not file.streams.video:
                raise InputError(f"{path}: has no picture")
        status = path.stat()
    except (OSError, av.FFmpegError) as error:
        raise InputError(f"{path}: cannot be read as a video: {error.strerror}") from None
    identity = f"{path.resolve()!r} {status.st_size} {status.st_mtime_ns} {length_s}"
    return Picture(path.absolute(), hashlib.sha256(identity.encode()).hexdigest()[:16], length_s)


def scenery() -> Picture:
    """Return the drawn picture, which loops without a seam. It is kept with the clips."""
    path = clip_folder() / "scenery-1.mp4"
    if not path.exists():
        aside = path.with_suffix(f".{secrets.token_hex(8)}.tmp")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            _write(aside)
            aside.replace(path)
        except OSError as error:
            raise RunError(f"{clip_folder()}: {error.strerror}; set XDG_CACHE_HOME") from None
    return Picture(path, path.stem, _LENGTH_S)


def _write(path: Path) -> None:
    with av.open(str(path), "w", "mp4") as file:
        stream = file.add_stream("libx264", _FRAME_RATE, {"preset": "ultrafast", "crf": "12"})
        stream.width, stream.height, stream.pix_fmt = _WIDTH, _HEIGHT, "yuv420p"
        for pixels in _frames():
            file.mux(stream.encode(av.VideoFrame.from_ndarray(pixels.astype(np.uint8), "rgb24")))
        file.mux(stream.encode())


def _frames() -> Iterator[Pixels]:
    random, frames, sky = np.random.default_rng(7), _FRAME_RATE * _LENGTH_S, _sky()
    layers = [(_ridge(random, *ridge), ridge[2], ridge[3]) for ridge in _RIDGES]
    trees, depth = _trees(random), np.arange(_HEIGHT - _SHORE)[:, None]
    for frame in range(frames):
        pixels, phase = sky.copy(), frame / frames
        for cover, colour, _ in layers:
            _paint(pixels[:_SHORE], cover, colour, phase)
        ripple = np.sin(depth * 0.55 - phase * 16 * np.pi) * (1 + depth / 18)
        across = np.clip(np.arange(_WIDTH) + ripple, 0, _WIDTH - 1).astype(int)
        pixels[_SHORE:] = pixels[_SHORE - 1 - 2 * depth, across] * 0.62 + (8, 14, 38)
        _paint(pixels, trees, (14, 14, 34), phase)
        yield pixels


def _sky() -> Pixels:
    down, across = np.mgrid[:_HEIGHT, :_WIDTH]
    heights, colours = [height for height, _ in _SKY], np.array([colour for _, colour in _SKY])
    sky = np.stack([np.interp(down, heights, part) for part in colours.T], -1)
    distance = np.hypot(across - 430, down - 138)[..., None]
    light = np.maximum(np.clip(31 - distance, 0, 1), 0.55 * np.exp(-distance / 75))
    lit: Pixels = (sky + (np.array((255, 240, 196)) - sky) * light).astype(np.float32)
    return lit


def _ridge(random: np.random.Generator, foot: int, peaks: int, _: object, screens: int) -> Pixels:
    """Return how much of each pixel a range of mountains covers, over all of its length."""
    angle, waves = np.linspace(0, 2 * np.pi, screens * _WIDTH, False), np.arange(2, 40 * screens)
    turned = np.sin(waves[:, None] * angle + random.uniform(0, 2 * np.pi, (len(waves), 1)))
    outline = (turned / np.maximum(waves, 2 * screens)[:, None] ** 1.45).sum(axis=0)
    top = foot - peaks * (outline - outline.min()) / np.ptp(outline)
    return np.asarray(np.clip(np.arange(_SHORE)[:, None] - top, 0, 1), np.float32)


def _trees(random: np.random.Generator) -> Pixels:
    length = 5 * _WIDTH
    down, across = np.mgrid[:_HEIGHT, :length]
    cover = np.clip(down - 346 - 4 * np.sin(across * 18 * np.pi / length), 0, 1)
    for middle, height in random.uniform((40, 50), (length - 40, 135), (26, 2)):
        near = np.s_[:, int(middle) - 40 : int(middle) + 40]
        below = down[near] - (350 - height)
        width = np.where(below > 0, below * (0.14 + 0.1 * (below % 15) / 15), -1)
        cover[near] = np.maximum(cover[near], np.clip(width - abs(across[near] - middle), 0, 1))
    return np.asarray(cover, np.float32)


def _paint(pixels: Pixels, cover: Pixels, colour: tuple[int, int, int], phase: float) -> None:
    length = cover.shape[1]
    top = int(cover.any(axis=1).argmax())
    seen = cover[top:].take((np.arange(_WIDTH) + round(phase * length)) % length, axis=1)
    pixels[top:] += (np.array(colour, np.float32) - pixels[top:]) * seen[..., None]
