// The units in which values are shown, and the windows that are offered.

const HU_WINDOWS = { // level and width
  "Water, ±50 HU": [0, 100], "Brain": [40, 80], "Soft tissue": [40, 400], "Lung": [-600, 1500],
  "Bone": [400, 1800],
};

// A value is shown as scale · stored + offset.
class Unit {
  constructor(name, scale = 1, offset = 0) {
    Object.assign(this, {name, scale, offset});
  }

  static hounsfield(waterPerMm) {
    return new Unit("HU", 1000 / waterPerMm, -1000);
  }

  // Returns the unit of a difference, of a width or of noise.
  get ofSteps() {
    return new Unit(this.name, this.scale);
  }

  shown(stored) {
    return stored * this.scale + this.offset;
  }

  stored(shown) {
    return (shown - this.offset) / this.scale;
  }

  number(stored, digits = 5) {
    const shown = this.shown(stored);
    return this.name === "HU" ? Number(shown.toFixed(1)) : Number(shown.toPrecision(digits));
  }

  text(stored, digits = 5) {
    const after = this.name.replace("1/", "/");
    return Number.isNaN(stored) ? "none" : `${this.number(stored, digits)} ${after}`;
  }
}

// Returns each preset's lowest and highest stored value, by its name.
function presetsFor({top, typical, largest, water}) {
  const presets = {"Usual": [0, top], "Up to the largest value": [0, largest]};
  presets["Faint values"] = [0, top / 5];
  presets["The object, ±25%"] = [0.75 * typical, 1.25 * typical];
  presets["The object, ±5%"] = [0.95 * typical, 1.05 * typical];
  for (const [name, [middle, width]] of water ? Object.entries(HU_WINDOWS) : []) {
    presets[name] = [-0.5, 0.5].map(side => Unit.hounsfield(water).stored(middle + side * width));
  }
  return presets;
}

// Returns a bar of a palette's colours between its two ends. Over a map, it is as they look on water.
function colourBar(palette, low, high, isOverMap = false) {
  const stops = palette.filter((_, n) => n % 16 === 0).concat(palette.at(-1));
  const bar = element("span", {className: "bar"});
  const water = `rgb(123 123 123 / ${isOverMap ? 1 - OVER_MAP_ALPHA : 0})`;
  bar.style.background = `linear-gradient(${water} 0 0), linear-gradient(to right, ${stops.join()})`;
  return element("span", {className: "scale"}, low, bar, high);
}
