"""A page of ours in a real browser with the network off, used as a person would use it."""

import io
import re
from contextlib import contextmanager

import numpy as np
from PIL import Image

NUMBER = r"-?[\d.]+(?:e[-+]?\d+)?"
# What reaches past the window's sides or is cut off inside its own box, and text that is too small.
_FAULTS = """() => [...document.body.querySelectorAll("*")].flatMap(own => {
    const box = own.getBoundingClientRect(), style = getComputedStyle(own);
    if (!box.width) return [];
    const isCut = box.left < -1 || box.right > document.documentElement.clientWidth + 1
        || (style.overflowX !== "visible" && own.scrollWidth > own.clientWidth + 2);
    const isShrunk = own.closest(".plots") && own.tagName === "IMG" && box.width < 340;
    return isCut || isShrunk || parseFloat(style.fontSize) < 12 ? [own.outerHTML.slice(0, 80)] : [];
})"""


class Viewing:
    """One of a page's viewers."""

    def __init__(self, page, number=0):
        self.page, self.root = page, page.locator(".viewer").nth(number)
        self.wait()

    def wait(self):
        self.root.and_(self.page.locator("[aria-busy=false]")).wait_for()

    def choose(self, name, label):
        self.root.locator(f"select[name={name}]").select_option(label=label)
        self.wait()

    def control(self, name):
        return self.root.locator(f"[name={name}]")

    def set(self, name, value):
        control = self.control(name)
        control.set_checked(value) if isinstance(value, bool) else control.fill(str(value))
        self.wait()

    @property
    def captions(self):
        return self.root.locator(".panels figcaption").all_text_contents()

    def surface(self, panel):
        return self.root.locator(".surface").nth(panel)

    def _pixel(self, panel, right, up):
        self.surface(panel).evaluate("own => own.scrollIntoView({block: 'center'})")
        box = self.surface(panel).bounding_box()
        return round(box["x"] + right * box["width"]), round(box["y"] + (1 - up) * box["height"])

    def point(self, panel, right, up, click=False):
        """Point at shares of a panel's width and height. Return the place and the named values."""
        (self.page.mouse.click if click else self.page.mouse.move)(*self._pixel(panel, right, up))
        self.wait()
        where, *values = self.root.locator(".readout span").all_text_contents()
        named = (re.fullmatch(rf"(.*): ({NUMBER}) \S+", text).groups() for text in values)
        place_mm = [float(number) for number in re.findall(NUMBER, where)]
        return place_mm, {name: float(number) for name, number in named}

    def drag(self, panel, start, end):
        self.page.mouse.move(*self._pixel(panel, *start))
        self.page.mouse.down()
        self.page.mouse.move(*self._pixel(panel, *end), steps=3)
        self.page.mouse.up()
        self.wait()

    def colour(self, panel, right, up):
        """Return the red, green and blue that the screen shows there."""
        x, y = self._pixel(panel, right, up)
        self.page.wait_for_timeout(100)  # for the painting
        shot = self.page.screenshot(clip={"x": x, "y": y, "width": 1, "height": 1})
        return np.array(Image.open(io.BytesIO(shot)).convert("RGB"), int)[0, 0]

    def measures(self):
        """Return each column of the table, as numbers."""
        header, *rows = (row.locator("th, td").all_text_contents() for row in self._rows())
        columns = zip(header[1:], list(zip(*rows, strict=True))[1:], strict=True)
        return {
            name.partition(" (")[0]: [
                float(found[0]) if (found := re.search(NUMBER, cell)) else None for cell in cells
            ]
            for name, cells in columns
        }

    def _rows(self):
        return self.root.locator(".measures tr").all()

    def plotted(self, name):
        """Return a plot's axis labels, and the x and y of each of its series."""
        return self.root.locator(f".{name} .holder").evaluate("""async holder => {
            const figure = (await holder.drawing).model;
            const dots = figure.renderers.filter(own => own.glyph.type === "Scatter");
            return [[figure.xaxes[0].axis_label, figure.yaxes[0].axis_label],
                dots.map(({data_source: {data}}) => [[...data.x], [...data.y]])];
        }""")

    def layout_faults(self):
        return self.page.evaluate(_FAULTS)


@contextmanager
def viewing(browser, path, width=1440, **options):
    """Yield a page's first viewer. The page must ask for nothing, and raise no error."""
    size, faults = {"width": width, "height": 900}, []
    with browser.new_context(viewport=size, offline=True, **options) as context:
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda r: r.url.startswith(("file:", "data:")) or faults.append(r.url))
        page.goto(path.absolute().as_uri())
        try:
            yield Viewing(page)
        finally:
            assert faults == []
