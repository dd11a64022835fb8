// Draws the pictures and the plots, with BokehJS.

const {Float32NDArray} = Bokeh.require("core/util/ndarray");
const BORDER = {left: 62, right: 14, top: 6, bottom: 48}; // in pixels, round a plot's frame
const cssColours = palette => palette.map(rgba => "#" + (rgba >>> 0).toString(16).padStart(8, "0"));
const PALETTES = {
  grey: Array.from({length: 256}, (_, n) => `rgb(${n},${n},${n})`),
  activity: cssColours(Bokeh.Palettes.inferno(256)),
  difference: Bokeh.Palettes.interp_palette(Bokeh.Palettes.RdBu.RdBu11, 255)
    .map(([red, green, blue]) => `rgb(${red},${green},${blue})`),
  marks: ["rgba(0,0,0,0)", "rgba(255,40,40,0.3)"],
};
const MAP_TOP_PER_MM = 0.02; // about twice water's attenuation at 511 keV
const OVER_MAP_ALPHA = 0.7;
const SERIES_COLOURS = cssColours(Bokeh.Palettes.Category10.Category10_10);
const colourOf = n => SERIES_COLOURS[n % SERIES_COLOURS.length];
// Bokeh paints at the next frame. Its own promise of that is lost if two changes come close.
const nextFrame = () => new Promise(requestAnimationFrame);
const field = name => ({field: name});

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function newFigure(labels, options) {
  const borders = Object.entries(BORDER).map(([side, pixels]) => [`min_border_${side}`, pixels]);
  const figure = Bokeh.Plotting.figure({
    x_axis_label: labels[0], y_axis_label: labels[1],
    tools: [], toolbar_location: null, ...Object.fromEntries(borders), ...options,
  });
  for (const axis of [...figure.xaxes, ...figure.yaxes]) {
    axis.setv({axis_label_text_font_style: "normal", major_label_text_font_size: "12px"});
    axis.ticker.desired_num_ticks = 5;
  }
  return figure;
}

// One layer of a picture, which holds the cuts of a plane.
class ImageLayer {
  constructor(figure, palette) {
    this.mapper = new Bokeh.LinearColorMapper({palette, low: 0, high: 1, nan_color: "#0000"});
    this.source = new Bokeh.ColumnDataSource({data: {image: [], x: [], y: [], dw: [], dh: []}});
    const fields = Object.keys(this.source.data).map(name => [name, field(name)]);
    const options = {...Object.fromEntries(fields), color_mapper: this.mapper, source: this.source};
    this.glyph = figure.image(options).glyph;
  }

  show(cuts, [low, high], alpha = 1) {
    const corner = n => cuts.map(cut => cut.first[n] - cut.stepMm[n] / 2);
    const length = n => cuts.map(cut => cut.count[n] * cut.stepMm[n]);
    const image = cuts.map(cut => new Float32NDArray(cut.values, [cut.count[1], cut.count[0]]));
    this.mapper.setv({low, high});
    this.glyph.global_alpha = alpha;
    this.source.data = {image, x: corner(0), y: corner(1), dw: length(0), dh: length(1)};
  }
}

// A picture of one plane. `surface` lies exactly over its frame, and takes the pointer.
class Panel {
  constructor(holder, across, palette, tallness) {
    const labels = IN_PLANE[across].map(axis => `${AXIS_NAMES[axis]} (mm)`);
    const width = Math.floor(holder.clientWidth) - BORDER.left - BORDER.right;
    this.across = across;
    this.size = [width, Math.round(width * tallness)];
    this.ranges = [0, 1].map(() => new Bokeh.Range1d({start: 0, end: 1}));
    this.figure = newFigure(labels, {
      frame_width: this.size[0], frame_height: this.size[1],
      x_range: this.ranges[0], y_range: this.ranges[1], background_fill_color: "#2a2f38",
    });
    for (const grid of [...this.figure.xgrids, ...this.figure.ygrids]) grid.visible = false;
    this.map = new ImageLayer(this.figure, PALETTES.grey);
    this.image = new ImageLayer(this.figure, palette);
    this.marks = new ImageLayer(this.figure, PALETTES.marks);
    this.lines = new Bokeh.ColumnDataSource({data: {xs: [], ys: [], colour: []}});
    this.figure.multi_line(field("xs"), field("ys"), {
      line_color: field("colour"), line_width: 2, source: this.lines,
    });
    this.surface = element("div", {className: "surface", tabIndex: 0});
    this.holder = holder;
  }

  async mount() {
    this.view = await Bokeh.Plotting.show(this.figure, this.holder);
    await nextFrame();
    this.holder.append(this.surface);
    this.fitSurface();
  }

  fitSurface() {
    const {left, top, width, height} = this.view.frame.bbox;
    for (const [name, pixels] of Object.entries({left, top, width, height})) {
      this.surface.style[name] = `${pixels}px`;
    }
  }

  // Shows the part of the plane round a place that is so many mm wide.
  lookAt(place, widthMm) {
    this.mmPerPixel = widthMm / this.size[0];
    this.ranges.forEach((range, n) => {
      const half = this.mmPerPixel * this.size[n] / 2;
      range.setv({start: place[n] - half, end: place[n] + half});
    });
  }

  placeOf(event) {
    this.fitSurface();
    const box = this.surface.getBoundingClientRect();
    const pixels = [event.clientX - box.left, box.bottom - event.clientY];
    return pixels.map((pixel, n) => this.ranges[n].start + pixel * this.mmPerPixel);
  }

  // Draws ticks at the frame's edges that point to the cursor, and any region and line.
  annotate(cursor, region, line) {
    const [[left, right], [low, high]] = this.ranges.map(range => [range.start, range.end]);
    const tick = 14 * this.mmPerPixel, [u, v] = cursor, paths = [];
    const add = (colour, ...places) => paths.push({colour, places});
    add("#00d0ff", [u, low], [u, low + tick]), add("#00d0ff", [u, high], [u, high - tick]);
    add("#00d0ff", [left, v], [left + tick, v]), add("#00d0ff", [right, v], [right - tick, v]);
    if (region) {
      const radius = distanceMm(region), turns = Array.from({length: 65}, (_, n) => n * Math.PI / 32);
      const [x, y] = region[0];
      add("#2ee62e", ...turns.map(t => [x + radius * Math.cos(t), y + radius * Math.sin(t)]));
    }
    if (line) { // with a bar across each end, so that a short one is seen
      const [a, b] = line, share = tick / 2 / distanceMm(line);
      const [du, dv] = [(a[1] - b[1]) * share, (b[0] - a[0]) * share];
      add("#ff9500", a, b);
      for (const [x, y] of line) add("#ff9500", [x - du, y - dv], [x + du, y + dv]);
    }
    const along = n => paths.map(path => path.places.map(place => place[n]));
    this.lines.data = {xs: along(0), ys: along(1), colour: paths.map(path => path.colour)};
  }
}

// Draws a plot into a holder, in place of the last one. Each series has `x`, `y` and its `number`.
async function drawPlot(holder, labels, series, isJoined) {
  (await holder.drawing)?.remove();
  holder.replaceChildren();
  // Lone points are plotted from zero, so that a small difference looks small.
  const fromZero = name =>
    new Bokeh.Range1d({start: 0, end: 1.15 * Math.max(...series.flatMap(own => own[name])) || 1});
  const ranges = isJoined ? {} : {x_range: fromZero("x"), y_range: fromZero("y")};
  const figure = newFigure(labels, {width: Math.floor(holder.clientWidth), height: 280, ...ranges});
  for (const {x, y, number} of series) {
    const color = colourOf(number);
    if (isJoined) figure.line(x, y, {line_color: color, line_width: 1.5});
    figure.scatter(x, y, {color, size: isJoined ? 4 : 20});
    if (!isJoined) {
      figure.text(x, y, [String(number + 1)], {
        text_align: "center", text_baseline: "middle", text_color: "white", text_font_size: "13px",
      });
    }
  }
  holder.drawing = Bokeh.Plotting.show(figure, holder);
  await holder.drawing;
}
