// Unpacks the images, and cuts planes from them. A place in a plane is [right, up], in mm.

const AXIS_NAMES = ["x", "y", "z"];
// For a plane across each axis: the axes that run to the right and up.
const IN_PLANE = [[1, 2], [0, 2], [0, 1]];

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function placeMm(grid, axis, index) {
  return grid.centre_mm[axis] + (index - (grid.size[axis] - 1) / 2) * grid.voxel_mm[axis];
}

// Returns the fractional number of the voxel at a place.
function indexAt(grid, axis, mm) {
  return (mm - placeMm(grid, axis, 0)) / grid.voxel_mm[axis];
}

// Returns a piece's values as a Float32Array. `section.py` says how they are packed.
async function unpack(text, keptBytes) {
  const letters = atob(text), packed = new Uint8Array(letters.length);
  for (let n = 0; n < packed.length; n++) packed[n] = letters.charCodeAt(n);
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const bits = new Uint32Array(bytes.length / keptBytes);
  for (let byte = 0; byte < keptBytes; byte++) {
    const first = byte * bits.length, shift = 24 - 8 * byte;
    for (let n = 0; n < bits.length; n++) bits[n] |= bytes[first + n] << shift;
  }
  return new Float32Array(bits.buffer);
}

async function unpackVolume(packed) {
  const pieces = await Promise.all(packed.pieces.map(text => unpack(text, packed.bytes)));
  return {name: packed.name, pieces, projections: []};
}

// One piece's part of a plane. `first` and `stepMm` give its voxels' centres, as [right, up].
class Cut {
  constructor(first, stepMm, count, values) {
    Object.assign(this, {first, stepMm, count, values});
  }

  // Returns the [column, row] of the voxel at a place, or null if that is outside.
  cellAt(place) {
    const cell = place.map((mm, n) => Math.round((mm - this.first[n]) / this.stepMm[n]));
    return cell.every((at, n) => at >= 0 && at < this.count[n]) ? cell : null;
  }

  placeOf(cell) {
    return cell.map((at, n) => this.first[n] + at * this.stepMm[n]);
  }

  valueOf([column, row]) {
    return this.values[row * this.count[0] + column];
  }

  minus(other) {
    const values = this.values.map((value, n) => value - other.values[n]);
    return new Cut(this.first, this.stepMm, this.count, values);
  }

  // Yields the place and the value of each voxel whose centre lies in a box.
  *within(low, high) {
    const edge = (mm, n) => (mm - this.first[n]) / this.stepMm[n];
    const from = low.map((mm, n) => Math.max(Math.ceil(edge(mm, n)), 0));
    const to = high.map((mm, n) => Math.min(Math.floor(edge(mm, n)), this.count[n] - 1));
    for (let row = from[1]; row <= to[1]; row++) {
      for (let column = from[0]; column <= to[0]; column++) {
        const value = this.valueOf([column, row]);
        if (!Number.isNaN(value)) yield [this.placeOf([column, row]), value];
      }
    }
  }
}

// Returns the cuts of plane `index` across an axis: the overview's, and then any finer one.
// A finer one that covers the plane comes alone.
function cutsOf(contents, volume, across, index) {
  const axes = IN_PLANE[across], grid = contents.grid;
  const cuts = contents.pieces.flatMap((piece, n) => {
    const at = (index - piece.start[across]) / piece.step[across];
    if (piece.across !== null && (piece.across !== across || at !== 0)) return [];
    const strides = [1, piece.count[0], piece.count[0] * piece.count[1]];
    const [columns, rows] = axes.map(axis => piece.count[axis]);
    const values = new Float32Array(columns * rows), all = volume.pieces[n];
    for (let row = 0; row < rows; row++) {
      const start = at * strides[across] + row * strides[axes[1]];
      for (let column = 0; column < columns; column++) {
        values[row * columns + column] = all[start + column * strides[axes[0]]];
      }
    }
    const first = axes.map(axis => placeMm(grid, axis, piece.start[axis]));
    const stepMm = axes.map(axis => piece.step[axis] * grid.voxel_mm[axis]);
    return [new Cut(first, stepMm, [columns, rows], values)];
  });
  return axes.every((axis, n) => cuts.at(-1).count[n] === grid.size[axis]) ? cuts.slice(-1) : cuts;
}

// Returns the largest values along an axis, of the overview's planes, as one cut in a list.
function projectionOf(contents, volume, across) {
  const {start, step, count} = contents.pieces[0];
  const overview = {...contents, pieces: contents.pieces.slice(0, 1)};
  const plane = n => cutsOf(overview, volume, across, start[across] + n * step[across])[0];
  const largest = plane(0);
  for (let n = 1; n < count[across]; n++) {
    plane(n).values.forEach((value, at) => {
      if (value > largest.values[at] || Number.isNaN(largest.values[at])) largest.values[at] = value;
    });
  }
  return [largest];
}

// Returns the finest cut that holds all the places, or else the overview's.
function finestCut(cuts, places) {
  return cuts.findLast(cut => places.every(place => cut.cellAt(place))) ?? cuts[0];
}
