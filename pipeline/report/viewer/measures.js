// Measures a region and a line in one plane. Both are given by two places.

const BAND_VOXELS = 2.5; // to each side of a line, within which an edge is fitted
const RISE_PER_SCALE = 2 * Math.log(9); // of a logistic edge, from 10% to 90%

const distanceMm = ([a, b]) => Math.hypot(b[0] - a[0], b[1] - a[1]);

const sampleMm = (cuts, ends) => Math.max(...finestCut(cuts, ends).stepMm);

// Returns the statistics of the voxels in a circle, which runs from its centre to its rim.
function regionStatistics(cuts, ends) {
  const radius = distanceMm(ends), centre = ends[0];
  const corners = [-radius, radius].map(reach => centre.map(mm => mm + reach));
  const inside = [...finestCut(cuts, corners).within(...corners)]
    .filter(([place]) => distanceMm([centre, place]) <= radius)
    .map(([, value]) => value);
  const mean = inside.reduce((sum, value) => sum + value, 0) / inside.length;
  const squares = inside.reduce((sum, value) => sum + (value - mean) ** 2, 0);
  const noise = inside.length > 1 ? Math.sqrt(squares / (inside.length - 1)) : NaN;
  return {mean, noise, voxels: inside.length};
}

// Returns how far along a line a place lies, and how far beside it.
function alongAndBeside(ends, place) {
  const [a, b] = ends, length = distanceMm(ends);
  const [u, v] = [(b[0] - a[0]) / length, (b[1] - a[1]) / length];
  const [du, dv] = [place[0] - a[0], place[1] - a[1]];
  return [du * u + dv * v, dv * u - du * v];
}

// Returns the distance along a line, and the value, of each voxel that it steps through.
function profileOf(cuts, ends) {
  const cut = finestCut(cuts, ends), [a, b] = ends, distances = [], values = [];
  const steps = Math.ceil(Math.max(...a.map((mm, n) => Math.abs(b[n] - mm) / cut.stepMm[n])));
  for (let step = 0; step <= steps; step++) {
    const cell = cut.cellAt(a.map((mm, n) => mm + (b[n] - mm) * step / steps));
    const along = cell && alongAndBeside(ends, cut.placeOf(cell))[0];
    if (cell && along !== distances.at(-1)) {
      distances.push(along);
      values.push(cut.valueOf(cell));
    }
  }
  return {distances, values};
}

// Returns the distance in mm in which an edge rises from 10% to 90%, or NaN if there is no edge.
// A width under one sample cannot be measured, and is given as that sample's size.
// A logistic step is fitted to all voxels in a band round the line, so that noise counts little.
function edgeWidthMm(cuts, ends) {
  const cut = finestCut(cuts, ends), length = distanceMm(ends), voxelMm = sampleMm(cuts, ends);
  const band = BAND_VOXELS * voxelMm;
  const low = [0, 1].map(n => Math.min(ends[0][n], ends[1][n]) - band);
  const high = [0, 1].map(n => Math.max(ends[0][n], ends[1][n]) + band);
  const points = [...cut.within(low, high)]
    .map(([place, value]) => [...alongAndBeside(ends, place), value])
    .filter(([along, beside]) => along >= 0 && along <= length && Math.abs(beside) <= band);
  if (points.length < 12) return NaN;
  const narrowest = Math.log(voxelMm / 10), widest = Math.log(length / RISE_PER_SCALE);
  // The fit's centre, the logarithm of its scale, and the edge's slant to the line's normal.
  let best = {fit: [length / 2, widest, 0], share: 0};
  const attempt = fit => {
    const isAllowed = fit[1] >= narrowest && Math.abs(fit[2]) <= 1;
    const share = isAllowed ? explainedShare(points, ...fit) : 0;
    if (share > best.share + 1e-12) best = {fit, share};
  };
  for (let n = 1; n < 24; n++) attempt([length * n / 24, Math.log(length / 40), 0]);
  for (let size = 0.5, round = 0; size > 1e-3 && round < 300; round++) {
    const before = best;
    [length / 12, 1, 0.5].forEach((unit, moved) => {
      for (const move of [-size * unit, size * unit]) {
        attempt(best.fit.map((value, n) => value + move * (n === moved)));
      }
    });
    if (best === before) size /= 2;
  }
  const [centre, logScale, slant] = best.fit;
  const isEdge = best.share > 0.5 && logScale < widest && centre > 0 && centre < length;
  const widthMm = RISE_PER_SCALE * Math.exp(logScale) / Math.hypot(1, slant);
  return isEdge ? Math.max(widthMm, voxelMm) : NaN;
}

// Returns the share of the values' variance that a step of this form explains.
function explainedShare(points, centre, logScale, slant) {
  const perScale = Math.exp(-logScale), origin = points[0][2];
  let [s, v, ss, sv, vv] = [0, 0, 0, 0, 0];
  for (const [along, beside, raw] of points) {
    const step = 1 / (1 + Math.exp((centre - along - slant * beside) * perScale));
    const value = raw - origin;
    s += step, v += value, ss += step * step, sv += step * value, vv += value * value;
  }
  const n = points.length;
  return (n * sv - s * v) ** 2 / ((n * ss - s * s) * (n * vv - v * v)) || 0;
}
