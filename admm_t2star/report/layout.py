"""The frame that every report shares. Arguments named `content` are HTML; all others are text."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

from admm_t2star._version import __version__

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 1240px; margin: 2em auto; padding: 0 1em;
       color: #1c1c1c; background: #fff; overflow-wrap: anywhere; --side: 290px }
h1 { font-size: 1.6em; margin: 0 } h1 + p { margin-top: 0; color: #555 }
h2 { font-size: 1.1em; margin: 1.4em 0 .4em }
.row { display: flex; flex-wrap: wrap; gap: 14px 22px; align-items: start }
.row > p, .row > .slider, .row > .numbers { flex-basis: 100%; margin: 0 }
.large { --side: min(390px, 90vw) }
figure { margin: 0 } img { image-rendering: pixelated; display: block; outline: 1px solid #ccc }
.chart { width: 390px; max-width: 100% }
figcaption, .bar, svg text { font-size: 12px; color: #444 }
.bar { width: calc(var(--side) - 24px); margin: 4px 12px; text-align: center;
       white-space: nowrap }
.bar div { height: 12px; outline: 1px solid #777 }
.bar p { position: relative; height: 1.4em; margin: 0 }
.bar span { position: absolute; transform: translateX(-50%) }
.slider { position: sticky; top: 0; z-index: 1; display: flex; gap: 1em; padding: .4em 0;
          background: #fff; white-space: nowrap }
.slider > div { flex: 1; max-width: 700px } .slider input { width: 100%; margin: 0 }
.slider output { min-width: 2em }
.marks { position: relative; height: 12px; margin: 0 8px } .marks:empty { display: none }
.marks button { position: absolute; transform: translateX(-50%); width: 12px; height: 12px;
                padding: 0; border: 0; background: #d55e00; cursor: pointer;
                clip-path: polygon(50% 0, 100% 100%, 0 100%) }
.verdict button { font: inherit; font-size: .85em; cursor: pointer }
.verdict { border-left: 6px solid #777; background: #f2f2f2; padding: .2em 1.2em }
.verdict.sound { border-color: #009e73; background: #eaf6f1 }
.verdict.doubt { border-color: #d55e00; background: #fff3d6 }
.verdict h2 { margin: .6em 0 0; font-size: 1.25em } .verdict ul { padding-left: 1.2em }
th { text-align: left; vertical-align: top; padding-right: 1.5em; white-space: nowrap }
.numbers { overflow-x: auto } .numbers table { border-collapse: collapse }
.numbers :is(th, td) { text-align: right; padding: .15em .7em; border-bottom: 1px solid #ddd;
                       white-space: nowrap }
.numbers :is(th, td):first-child { text-align: left }
"""


def document(title: str, content: Iterable[str]) -> str:
    """A whole page that needs no other file."""
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style><h1>{escape(title)}</h1>"
        f"<p>admm-t2star {__version__}, for research use.</p>{''.join(content)}</html>"
    )


def section(heading: str, content: str, kind: str = "") -> str:
    """Figures side by side; the `kind` "large" enlarges its pictures."""
    row = f'<div class="row">{content}</div>'
    return f'<section class="{kind}"><h2>{escape(heading)}</h2>{row}</section>'


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def verdict(
    headline: str,
    reasons: Iterable[tuple[str, str]],
    doubt: bool | None,
    content: Mapping[str, str] | None = None,
) -> str:
    """A box with a conclusion, and a topic and a sentence for each reason.

    The box is amber if `doubt` is true, green if false, and grey if None, for the reader to judge.
    `content` has what is to follow a sentence, by that sentence.
    """
    items = "".join(
        f"<li><b>{escape(topic)}:</b> {escape(text)}{(content or {}).get(text, '')}</li>"
        for topic, text in reasons
    )
    box = f"<h2>{escape(headline)}</h2><ul>{items}</ul>"
    tone = {True: "doubt", False: "sound", None: ""}[doubt]
    return f'<section class="verdict {tone}">{box}</section>'


def facts(values: Mapping[str, Any]) -> str:
    """A table of names and JSON values."""
    rows = (f"<tr><th>{escape(k)}</th><td>{escape(_words(v))}</td></tr>" for k, v in values.items())
    return f"<table>{''.join(rows)}</table>"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(line(row, "td") for row in rows)
    return f'<div class="numbers"><table>{line(header, "th")}{body}</table></div>'


def _words(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_words(item)}" for name, item in value.items()) or "none"
    if isinstance(value, list | tuple):
        return ", ".join(map(_words, value)) or "none"
    if value is None:
        return "none"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
