"""Opens a page in headless Chromium."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
needs_chromium = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --window-size=1300,900 --dump-dom"
)
_PROBE = """
<script>
const errors = [];
addEventListener("error", event => errors.push(event.message || "a file did not load"), true);
addEventListener("load", () => {
  const found = {
    overflow: document.documentElement.scrollWidth > innerWidth,
    broken: [...document.images].filter(image => !image.naturalWidth).length,
    fetched: performance.getEntriesByType("resource").map(entry => entry.name),
    answer: (() => { BODY })(),
  };
  document.title = JSON.stringify({errors, ...found});
});
</script>
"""


def in_browser(page, folder, script):
    """What the body of a function returns once the page has loaded offline, whole and in width."""
    path = folder / "probed.html"
    probe = _PROBE.replace("BODY", script)
    path.write_text(page.replace("<style>", f"{probe}<style>", 1), encoding="utf-8")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [CHROMIUM, *_FLAGS.split(), *as_root, f"--user-data-dir={folder / 'profile'}"]
    done = subprocess.run([*command, path.as_uri()], capture_output=True, timeout=300, check=True)
    found = json.loads(html.unescape(re.search("<title>(.*?)</title>", done.stdout.decode())[1]))
    answer = found.pop("answer")
    assert found == {"errors": [], "overflow": False, "broken": 0, "fetched": []}, found
    return answer
