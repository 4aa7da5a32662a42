"""Pictures as inline HTML. Matplotlib would take longer than a slice's solve."""

import base64
import functools
import io
from html import escape

import numpy as np
from PIL import Image

from admm_t2star.report.scales import tick_label, ticks

Palette = tuple[tuple[int, int, int], ...]
Limits = tuple[float, float]
GREY: Palette = ((0, 0, 0), (255, 255, 255))
HEAT: Palette = ((0, 0, 0), (70, 20, 110), (185, 55, 85), (245, 140, 20), (255, 250, 190))
COOL: Palette = ((0, 0, 0), (30, 60, 130), (30, 145, 140), (130, 210, 90), (250, 250, 170))
SIGNED: Palette = ((30, 80, 170), (245, 245, 245), (180, 30, 40))
_BAR_STOPS = 100


def picture(
    image: np.ndarray, limits: Limits, palette: Palette, label: str, aspect: float = 1
) -> str:
    """A captioned picture; `aspect` is the height of a pixel over its width."""
    tag = image_tag(encoded(image, limits, palette), image.shape, label, aspect)
    return f"<figure>{tag}<figcaption>{escape(label)}</figcaption></figure>"


def image_tag(source: str, shape: tuple[int, ...], label: str, aspect: float) -> str:
    ratio = shape[1] / (shape[0] * aspect)
    style = f"width:calc(var(--side)*{min(ratio, 1):.4f});aspect-ratio:{ratio:.4f}"
    return f'<img alt="{escape(label)}" style="{style}" src="{source}">'


def encoded(image: np.ndarray, limits: Limits, palette: Palette, lossless: bool = True) -> str:
    """A data URL that holds the image in the palette's colours."""
    levels = (image - np.float32(limits[0])) * np.float32(255 / (limits[1] - limits[0] or 1))
    bitmap = Image.fromarray((levels.clip(0, 255) + 0.5).astype(np.uint8, order="C"))
    bitmap.putpalette(_colours(palette))
    stream, kind = io.BytesIO(), "png" if lossless else "jpeg"
    if lossless:
        bitmap.save(stream, kind, compress_level=1)
    else:
        bitmap.convert("RGB").save(stream, kind, quality=80, optimize=True)
    return f"data:image/{kind};base64,{base64.b64encode(stream.getvalue()).decode()}"


def colour_bar(limits: Limits, palette: Palette, units: str) -> str:
    low, high = limits
    places = {value: (value - low) / (high - low or 1) for value in ticks(low, high, 6)}
    labels = "".join(
        f'<span style="left:{place:.1%}">{tick_label(value)}</span>'
        for value, place in places.items()
        if -1e-6 < place < 1 + 1e-6
    )
    colours = ",".join(f"rgb{colour}" for colour in palette[:: len(palette) // _BAR_STOPS + 1])
    return (
        f'<div class="bar"><div style="background:linear-gradient(to right,{colours})"></div>'
        f"<p>{labels}</p>{escape(units)}</div>"
    )


def after_black(palette: Palette) -> Palette:
    """The same colours, with the lowest level left black for voxels without a value."""
    table = np.frombuffer(_colours(palette), np.uint8).reshape(-1, 3)[1:].tolist()
    return ((0, 0, 0), *((red, green, blue) for red, green, blue in table))


@functools.cache
def _colours(palette: Palette) -> bytes:
    stops = np.linspace(0, 255, len(palette))
    table = np.stack([np.interp(np.arange(256), stops, c) for c in np.transpose(palette)], 1)
    return table.astype(np.uint8).tobytes()
