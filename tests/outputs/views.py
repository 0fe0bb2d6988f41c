"""What the tests of the views share."""

import pytest

import graphexp
from graphexp.outputs.pages.render import explanation_page
from tests.support.tools import chromium

HOSTILE = "</script><b>x\x1b[31m\u202e[red]=1+1"
SPELLED_OUT = r"</script><b>x\x1b[31m\u202e[red]=1+1"

# This finds pairs of texts whose boxes intersect, and texts that leave the window.
_COLLISIONS = """async () => {
  scrollTo(0, 0);
  await new Promise((drawn) => requestAnimationFrame(() => setTimeout(drawn)));
  const boxes = [], found = [];
  const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  for (let node; (node = walker.nextNode()); ) {
    const parent = node.parentElement;
    const unseen = ".drawing:not(.outline) .message, .scrolls, .skip, option, title";
    if (!node.data.trim() || !parent.checkVisibility() || parent.closest(unseen)) continue;
    const range = document.createRange();
    range.selectNodeContents(node);
    for (const box of range.getClientRects()) boxes.push([node, box]);
  }
  boxes.forEach(([node, a], at) => {
    if (a.left < 0 || a.right > innerWidth) found.push([node.data, "outside"]);
    for (const [other, b] of boxes.slice(0, at)) {
      const across = Math.min(a.right, b.right) - Math.max(a.left, b.left);
      const down = Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top);
      if (other !== node && across > 1 && down > 2) found.push([node.data, other.data]);
    }
  });
  if (document.documentElement.scrollWidth > innerWidth) found.push(["the page", "scrolls"]);
  return found;
}"""


def collisions(page):
    return page.evaluate(_COLLISIONS)


def launched_again(browser, *, has_cache):
    """Returns another browser, with or without the cache of whole pages that Back can use."""
    return browser.browser_type.launch(
        executable_path=chromium(),
        ignore_default_args=["--disable-back-forward-cache"] if has_cache else [],
        args=[
            "--disable-gpu",
            # Without this, Chromium may drop a page when a cookie changes. Not every browser does.
            "--enable-features=CacheControlNoStoreEnterBackForwardCache:level/store-and-restore",
        ],
    )


def explained(snapshot, target, **options):
    """Returns an explanation and its page."""
    [explanation] = graphexp.explain(snapshot, [target], **options)
    return explanation, explanation_page([explanation], snapshot.info())


def texts(scope, selector):
    return [" ".join(text.split()) for text in scope.locator(selector).all_text_contents()]


def value(text):
    """Returns the number in a figure such as "c3 >0.99999" or "-1,740"."""
    return float(text.split()[-1].strip("<>%").replace(",", ""))


def three_digits(expected):
    return pytest.approx(expected, rel=0.0051, abs=1e-14)


def two_decimals(expected):
    return pytest.approx(expected, abs=0.0051)


def flat(text):
    """Undoes the line breaks and columns of terminal output."""
    return " ".join(text.split())
