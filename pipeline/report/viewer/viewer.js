// Holds what a viewer shows, and answers its controls and the pointer.

const NARROWEST_PANEL = 330, WIDEST_PANEL = 760; // in pixels
const CLICK_PIXELS = 4; // a drag that is shorter is a click
const MOST_ZOOM_DOUBLINGS = 6;
const FRAME_MS = 250; // how long each frame of a series is shown while it plays

class Viewer {
  constructor(root, contents, images, map, marks) {
    Object.assign(this, {root, contents, images, map, marks, grid: contents.grid, panels: []});
    this.controls = root.querySelector("form").elements;
    this.cursor = [...contents.home]; // the voxel through which the planes pass
    this.centreMm = [...this.grid.centre_mm];
    this.shapes = {region: contents.region, line: contents.line};
    this.presets = presetsFor(contents);
    this.window = this.presets["Usual"];
    this.reach = null; // of the differences' scale; found from the first one that is shown
    this.work = Promise.resolve();
    this.fillControls();
    this.listen();
    this.schedule(true);
  }

  part(name) {
    return this.root.querySelector(`.${name}`);
  }

  get cursorMm() {
    return this.cursor.map((index, axis) => placeMm(this.grid, axis, index));
  }

  get unit() {
    const isHu = this.controls.unit?.value === "HU";
    return isHu ? Unit.hounsfield(this.contents.water) : new Unit(this.contents.unit);
  }

  // The numbers of the images that are ticked, and of the one that is subtracted from them.
  get shown() {
    if (this.contents.series) return [Number(this.controls.frame.value)];
    return this.images.map((_, n) => n).filter(n => this.controls[`image${n}`]?.checked ?? true);
  }

  get reference() {
    return this.controls.reference?.value ? Number(this.controls.reference.value) : null;
  }

  get palette() {
    return this.contents.unit === "1/mm" ? PALETTES.grey : PALETTES.activity;
  }

  fillControls() {
    const {controls, contents} = this, overview = contents.pieces[0];
    controls.preset.append(...Object.keys(this.presets).map(name => new Option(name)));
    controls.preset.value = "Usual";
    if (contents.water && Math.abs(contents.typical / contents.water - 1) > 0.3) {
      controls.unit.value = "1/mm"; // HU mean little unless the object is like water
    }
    AXIS_NAMES.forEach((name, axis) => {
      if (controls[name]) controls[name].max = overview.count[axis] - 1;
    });
    controls.zoom.max = MOST_ZOOM_DOUBLINGS;
  }

  listen() {
    const {controls} = this, overview = this.contents.pieces[0];
    this.root.querySelector("form").addEventListener("input", ({target}) => {
      const {name, value} = target, axis = AXIS_NAMES.indexOf(name);
      if (axis >= 0) this.cursor[axis] = overview.start[axis] + overview.step[axis] * value;
      if (name === "preset") this.window = this.presets[value] ?? this.window;
      if (name === "zoom") this.centreOnCursor();
      if (name === "reference") this.reach = null;
      if (name === "reach" && value > 0) this.reach = this.unit.ofSteps.stored(value);
      if ((name === "level" || name === "width") && controls.level.value && controls.width.value > 0) {
        const ends = [-0.5, 0.5].map(side => +controls.level.value + side * controls.width.value);
        this.window = ends.map(end => this.unit.stored(end));
        controls.preset.value = "";
      }
      this.schedule(/^(image|reference|planes)/.test(name));
    });
    controls.home.addEventListener("click", () => {
      this.cursor = [...this.contents.home];
      controls.zoom.value = 0;
      this.centreOnCursor();
      this.schedule();
    });
    controls.play?.addEventListener("click", () => {
      this.player = this.player ? clearInterval(this.player) : setInterval(() => {
        controls.frame.value = (this.shown[0] + 1) % this.images.length;
        this.schedule();
      }, FRAME_MS);
      controls.play.textContent = this.player ? "Pause" : "Play";
    });
    controls.clear.addEventListener("click", () => {
      this.shapes = {};
      this.schedule();
    });
    new ResizeObserver(() => this.width !== this.root.clientWidth && this.schedule(true))
      .observe(this.root);
  }

  centreOnCursor() {
    const isWhole = Number(this.controls.zoom.value) === 0;
    this.centreMm = isWhole ? [...this.grid.centre_mm] : this.cursorMm;
  }

  // Draws again, once for all the changes that come while a drawing is under way.
  schedule(isRebuilt = false) {
    this.isStale ||= isRebuilt;
    if (this.isDue) return;
    this.isDue = true;
    this.root.ariaBusy = "true";
    this.work = this.work.then(async () => {
      await nextFrame();
      const isStale = this.isStale;
      this.isDue = this.isStale = false;
      if (isStale) await this.rebuild();
      await this.draw();
      this.root.ariaBusy = String(this.isDue);
    });
  }

  // Makes a panel for each plane of each image, and of each difference.
  async rebuild() {
    const {shown, reference} = this, board = this.part("panels"), planes = this.controls.planes;
    const axes = planes?.value === "all" ? [2, 1, 0] : [Number(planes?.value ?? 2)];
    const others = reference === null ? [] : shown.filter(n => n !== reference);
    const pictures = [...shown.map(n => [n, null]), ...others.map(n => [n, reference])];
    const wanted = pictures.flatMap(picture => axes.map(across => [...picture, across]));
    this.width = this.root.clientWidth;
    const room = Math.max(Math.floor(this.width / NARROWEST_PANEL), 1);
    const rows = Math.ceil(wanted.length / room);
    const columns = axes.length > 1 ? (room >= 3 ? 3 : 1) : Math.ceil(wanted.length / rows);
    board.style.minHeight = `${board.clientHeight}px`; // so that the page does not jump meanwhile
    board.style.gridTemplateColumns = `repeat(${columns || 1}, minmax(0, ${WIDEST_PANEL}px))`;
    for (const panel of this.panels) panel.view.remove();
    const holders = wanted.map(() => element("div", {className: "holder"}));
    board.replaceChildren(...holders.map(own => element("figure", {}, element("figcaption"), own)));
    const lengthsMm = this.grid.size.map((size, axis) => size * this.grid.voxel_mm[axis]);
    this.spanMm = Math.max(...axes.flatMap(across => IN_PLANE[across].map(a => lengthsMm[a])));
    this.panels = wanted.map(([number, minus, across], n) => {
      const ups = columns > 1 ? axes : [across]; // the panels of a row are equally tall
      const tallMm = Math.max(...ups.map(own => lengthsMm[IN_PLANE[own][1]]));
      const palette = minus === null ? this.palette : PALETTES.difference;
      const panel = new Panel(holders[n], across, palette, Math.max(tallMm / this.spanMm, 0.45));
      this.listenTo(panel);
      return Object.assign(panel, {number, minus});
    });
    await Promise.all(this.panels.map(panel => panel.mount()));
    board.style.minHeight = "";
  }

  get isProjected() {
    return Boolean(this.controls.projection?.checked);
  }

  cuts(volume, across) {
    if (this.isProjected) return volume.projections[across] ??= projectionOf(this.contents, volume, across);
    return cutsOf(this.contents, volume, across, this.cursor[across]);
  }

  cutsIn({number, minus, across}) {
    const cuts = this.cuts(this.images[number], across);
    const others = minus === null ? null : this.cuts(this.images[minus], across);
    return others ? cuts.map((cut, n) => cut.minus(others[n])) : cuts;
  }

  nameOf({number, minus}) {
    return this.images[number].name + (minus === null ? "" : ` − ${this.images[minus].name}`);
  }

  placeText(axis, mm) {
    return `${AXIS_NAMES[axis]} = ${Number(mm.toFixed(6))} mm`;
  }

  // Returns where the plane across an axis lies, unless the image has just that one.
  planeText(across, before) {
    if (this.isProjected) return `${before}the maximum along ${AXIS_NAMES[across]}`;
    const where = this.placeText(across, this.cursorMm[across]);
    return this.grid.size[2] > 1 ? before + where : "";
  }

  async draw() {
    const {controls} = this, differences = this.panels.filter(panel => panel.minus !== null);
    if (differences.length && this.reach === null) {
      const reaches = differences.map(panel => {
        const sizes = this.cutsIn(panel).at(-1).values.filter(Boolean).map(Math.abs).sort();
        return sizes[Math.floor(0.97 * sizes.length)] ?? 0;
      });
      this.reach = Math.max(...reaches) || this.contents.top / 1000;
    }
    const {cursorMm} = this;
    if (this.contents.series) {
      for (const panel of this.panels) [panel.number] = this.shown;
      controls.frame.previousElementSibling.textContent = this.images[this.shown[0]].name;
      await this.drawCurve();
    }
    for (const panel of this.panels) {
      const {across} = panel, inPlane = values => IN_PLANE[across].map(axis => values[axis]);
      const isPlain = panel.minus === null, hasMap = isPlain && controls.map?.checked;
      const [region, line] = [this.shapes.region, this.shapes.line]
        .map(shape => shape?.across === across && shape.ends);
      const window = isPlain ? this.window : [-this.reach, this.reach], cuts = this.cutsIn(panel);
      panel.map.show(hasMap ? this.cuts(this.map, across) : [], [0, MAP_TOP_PER_MM]);
      panel.image.show(cuts, window, hasMap ? OVER_MAP_ALPHA : 1);
      panel.marks.show(controls.marks?.checked ? this.cuts(this.marks, across).slice(0, 1) : [], [0, 1]);
      panel.lookAt(inPlane(this.centreMm), this.spanMm / 2 ** controls.zoom.value);
      panel.annotate(inPlane(cursorMm), region, line);
      const isReduced = cuts.at(-1).stepMm.some((mm, n) => mm > inPlane(this.grid.voxel_mm)[n]);
      const caption = this.nameOf(panel) + this.planeText(across, ", ") + (isReduced ? ", reduced" : "");
      panel.holder.previousSibling.textContent = panel.surface.ariaLabel = caption;
    }
    this.showControls(cursorMm, differences.length > 0);
    this.readOut(...(this.pointer ?? [2, cursorMm.slice(0, 2)]));
    await this.measure();
    await nextFrame();
  }

  // Plots each frame's mean in the region, or else its value at the cursor.
  async drawCurve() {
    const {region} = this.shapes, {label, places} = this.contents.series, {cursorMm} = this;
    const state = JSON.stringify([region, this.cursor, this.width]);
    if (state === this.curveState) return;
    this.curveState = state;
    const across = region?.across ?? 2, place = cursorMm.slice(0, 2);
    this.curve = this.images.map(image => {
      const cuts = cutsOf(this.contents, image, across, this.cursor[across]), cut = finestCut(cuts, [place]);
      return region ? regionStatistics(cuts, region.ends).mean : cut.valueOf(cut.cellAt(place) ?? [0, 0]);
    });
    const point = cursorMm.map((mm, axis) => this.placeText(axis, mm)).join(", ");
    this.part("curve figcaption").textContent = region ? "Mean in the region" : `At ${point}`;
    const series = [{number: 0, x: places, y: this.curve}];
    await drawPlot(this.part("curve .holder"), [label, `value (${this.unit.name})`], series, true);
  }

  showControls(cursorMm, hasDifferences) {
    const {controls, unit} = this, [low, high] = this.window, overview = this.contents.pieces[0];
    const numbers = {
      level: unit.number((low + high) / 2, 4),
      width: unit.ofSteps.number(high - low, 4),
      reach: hasDifferences ? unit.ofSteps.number(this.reach, 3) : "",
    };
    for (const [name, number] of Object.entries(numbers)) {
      if (controls[name] && controls[name] !== document.activeElement) controls[name].value = number;
    }
    if (controls.reach) controls.reach.closest("label").hidden = !hasDifferences;
    AXIS_NAMES.forEach((name, axis) => {
      if (!controls[name]) return;
      controls[name].value = (this.cursor[axis] - overview.start[axis]) / overview.step[axis];
      controls[name].previousElementSibling.textContent = this.placeText(axis, cursorMm[axis]);
    });
    const bars = [colourBar(this.palette, unit.text(low, 4), unit.text(high, 4), controls.map?.checked)];
    if (hasDifferences) {
      const ends = [-this.reach, this.reach].map(end => unit.ofSteps.text(end, 3));
      bars.push(colourBar(PALETTES.difference, ...ends));
    }
    this.part("scales").replaceChildren(...bars);
  }

  // Says where a place of a plane is, and what each picture holds there.
  readOut(across, place) {
    const valueIn = cuts => {
      const cut = finestCut(cuts, [place]), cell = cut.cellAt(place);
      return cell ? cut.valueOf(cell) : NaN;
    };
    const cut = finestCut(this.cuts(this.images[0], across), [place]), cell = cut.cellAt(place);
    if (!cell) return this.part("readout").replaceChildren("Outside the image");
    const voxelMm = cut.placeOf(cell).toSpliced(across, 0, this.cursorMm[across]);
    const where = voxelMm.slice(0, this.grid.size[2] > 1 ? 3 : 2)
      .flatMap((mm, axis) => this.isProjected && axis === across ? [] : this.placeText(axis, mm));
    const pictures = this.panels.filter(panel => panel.across === this.panels[0].across);
    const values = pictures.map(({number, minus}) => {
      const value = valueIn(this.cutsIn({number, minus, across}));
      const unit = minus === null ? this.unit : this.unit.ofSteps;
      return `${this.nameOf({number, minus})}: ${unit.text(value)}`;
    });
    if (this.controls.map?.checked) {
      values.push(`${this.map.name}: ${new Unit("1/mm").text(valueIn(this.cuts(this.map, across)), 2)}`);
    }
    const texts = [where.join(", "), ...values];
    this.part("readout").replaceChildren(...texts.map(text => element("span", {}, text)));
  }

  // Fills the table and the plots of the region and of the line.
  async measure() {
    const {unit} = this, {region, line} = this.shapes, plots = [];
    const cutsFor = (shape, number = 0) => this.cuts(this.images[number], shape.across);
    const found = this.shown.map(number => {
      const of = (shape, measure) => shape && measure(cutsFor(shape, number), shape.ends);
      const edgeMm = of(line, edgeWidthMm) ?? NaN;
      return {number, edgeMm, profile: of(line, profileOf), ...of(region, regionStatistics)};
    });
    const columns = [["Image", own => `${own.number + 1}. ${this.images[own.number].name}`]];
    const places = [];
    if (region) {
      columns.push([`Mean (${unit.name})`, own => unit.number(own.mean)]);
      columns.push([`Noise (${unit.name})`, own => unit.ofSteps.number(own.noise, 3)]);
      const voxels = found[0]?.voxels ?? 0;
      places.push(`The region has ${voxels} voxels${this.planeText(region.across, " at ")}.`);
    }
    if (line) {
      const least = sampleMm(cutsFor(line), line.ends), mm = value => Number(value.toPrecision(2));
      const text = ({edgeMm}) => edgeMm > least ? mm(edgeMm) : edgeMm ? `≤ ${mm(least)}` : "no edge";
      columns.push(["Edge width (mm)", text]);
      places.push(`The line has a sample every ${mm(least)} mm${this.planeText(line.across, " at ")}.`);
    }
    this.part("places").textContent = places.join(" ");
    const rows = found.map(own => {
      const row = element("tr", {}, ...columns.map(([, text]) => element("td", {}, text(own))));
      row.firstChild.style.borderLeft = `6px solid ${colourOf(own.number)}`;
      return row;
    });
    const header = element("tr", {}, ...columns.map(([name]) => element("th", {}, name)));
    this.part("measures").hidden = !(region || line);
    this.part("measures table").replaceChildren(header, ...rows);
    const points = found.filter(own => own.edgeMm && own.noise >= 0);
    this.part("profile").hidden = !line;
    this.part("trade").hidden = points.length < 2;
    if (line) {
      const series = found.map(({number, profile}) =>
        ({number, x: profile.distances, y: profile.values.map(value => unit.shown(value))}));
      const labels = ["distance along the line (mm)", `value (${unit.name})`];
      plots.push(drawPlot(this.part("profile .holder"), labels, series, true));
    }
    if (points.length > 1) {
      const series = points.map(({number, edgeMm, noise}) =>
        ({number, x: [edgeMm], y: [unit.ofSteps.shown(noise)]}));
      const labels = ["edge width (mm)", `noise (${unit.name})`];
      plots.push(drawPlot(this.part("trade .holder"), labels, series, false));
    }
    await Promise.all(plots);
  }

  // Moves the cursor along an axis to the nearest plane that the page holds.
  moveCursor(axis, index) {
    const {start, step, count} = this.contents.pieces[0];
    const at = clamp(Math.round((index - start[axis]) / step[axis]), 0, count[axis] - 1);
    this.cursor[axis] = start[axis] + at * step[axis];
  }

  // Until a picture is clicked, the wheel and a finger scroll the page.
  listenTo(panel) {
    const {surface, across} = panel, axes = IN_PLANE[across];
    const turn = sign => {
      this.moveCursor(across, this.cursor[across] + sign * this.contents.pieces[0].step[across]);
      this.schedule();
    };
    let press = null;
    surface.addEventListener("pointerdown", event => {
      press = {event, place: panel.placeOf(event), centreMm: [...this.centreMm], isDrag: false};
      surface.setPointerCapture(event.pointerId);
    });
    surface.addEventListener("pointermove", event => {
      this.pointer = [across, panel.placeOf(event)];
      const moved = press && [event.clientX - press.event.clientX, press.event.clientY - event.clientY];
      if (!press || !(press.isDrag ||= Math.hypot(...moved) > CLICK_PIXELS)) {
        return this.readOut(...this.pointer);
      }
      const tool = this.controls.tool.value;
      if (tool === "pan") {
        axes.forEach((axis, n) => this.centreMm[axis] = press.centreMm[axis] - moved[n] * panel.mmPerPixel);
      } else if (Math.hypot(...moved) > CLICK_PIXELS) {
        this.shapes[tool] = {across, ends: [press.place, this.pointer[1]]};
      }
      this.schedule();
    });
    surface.addEventListener("pointerup", event => {
      if (press && !press.isDrag) {
        this.pointer = [across, panel.placeOf(event)];
        axes.forEach((axis, n) => this.moveCursor(axis, indexAt(this.grid, axis, press.place[n])));
        this.schedule();
      }
      press = null;
    });
    surface.addEventListener("pointercancel", () => press = null);
    surface.addEventListener("wheel", event => {
      if (document.activeElement !== surface) return;
      event.preventDefault();
      if (!event.ctrlKey) return turn(-Math.sign(event.deltaY));
      const place = panel.placeOf(event), before = Number(this.controls.zoom.value);
      this.controls.zoom.value = before - Math.sign(event.deltaY) / 4;
      const shrink = 2 ** (before - this.controls.zoom.value);
      axes.forEach((axis, n) => this.centreMm[axis] = place[n] + (this.centreMm[axis] - place[n]) * shrink);
      this.schedule();
    }, {passive: false});
    surface.addEventListener("keydown", event => {
      const sign = {ArrowUp: 1, ArrowDown: -1}[event.key];
      if (sign) event.preventDefault(), turn(sign);
    });
  }
}

for (const root of document.querySelectorAll(".viewer")) {
  const contents = JSON.parse(root.querySelector("script").textContent);
  const [map, marks, ...images] = await Promise.all(
    [contents.map, contents.marks, ...contents.images].map(packed => packed && unpackVolume(packed)));
  root.hidden = false;
  root.previousElementSibling.remove(); // the still picture
  new Viewer(root, contents, images, map, marks);
}
