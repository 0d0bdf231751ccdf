"""Measurements of a report as a browser draws it."""

# A figure is an image, whose text no script can reach. So its SVG is laid out again in the page,
# at the width that the browser gave the image.
_FIGURES = """() => [...document.querySelectorAll("figure img")].map(image => {
  const source = Uint8Array.from(atob(image.currentSrc.split(",")[1]), c => c.charCodeAt(0));
  const parsed = new DOMParser().parseFromString(new TextDecoder().decode(source), "image/svg+xml");
  const svg = document.body.appendChild(parsed.documentElement);
  svg.style.cssText = `width: ${image.width}px; height: ${image.height}px`;
  const frame = svg.getBoundingClientRect();
  const all = [...svg.querySelectorAll("text")];
  const level = all.filter(text => Math.abs(text.getScreenCTM().b) < 0.01);
  const overlap = (p, q) => Math.min(p.right, q.right) - Math.max(p.left, q.left) > 0
                         && Math.min(p.bottom, q.bottom) - Math.max(p.top, q.top) > 3;
  const texts = all.map(text => {
    const {a, b} = text.getScreenCTM(), box = text.getBoundingClientRect();
    return {
      text: text.textContent,
      px: parseFloat(getComputedStyle(text).fontSize) * Math.hypot(a, b),
      cut: Math.max(frame.left - box.left, box.right - frame.right,
                    frame.top - box.top, box.bottom - frame.bottom) > 3,
      covered: level.includes(text)
        && level.some(other => other !== text && overlap(box, other.getBoundingClientRect())),
    };
  });
  svg.remove();
  return [image.closest("figure").id, texts];
})"""


def figure_texts(page):
    """Return each figure's texts, with their size and whether an edge or a text hides them."""
    return dict(page.evaluate(_FIGURES))


def sideways_px(page):
    return page.evaluate("(e => e.scrollWidth - e.clientWidth)(document.documentElement)")
