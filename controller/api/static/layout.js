// The geometry of the map. Crowded sites move apart and links bend, so that each can be told apart.

const MARGIN = 30, SITE_ROOM = 16, GATE_LENGTH = 48, ENOUGH = 22, STEPS = 16;
const BENDS = [0, 0.1, -0.1, 0.2, -0.2, 0.32, -0.32, 0.46, -0.46, 0.62, -0.62];
// Past this the search would take seconds, and no bend would help.
const MOST_ARRANGED = 120;

const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
const least = (items, measure) => items.reduce((low, item) => Math.min(low, measure(item)), Infinity);
const around = (count) =>
  Array.from({ length: count }, (_, n) => [Math.sin(2 * Math.PI * n / count), -Math.cos(2 * Math.PI * n / count)]);

function best(options, score) {
  const scores = options.map(score);
  return options[scores.indexOf(Math.max(...scores))];
}

function fromLine(point, line) {
  let low = Infinity;
  for (let n = 1; n < line.length; n++) {
    const [x, y] = line[n - 1], dx = line[n][0] - x, dy = line[n][1] - y;
    const along = ((point[0] - x) * dx + (point[1] - y) * dy) / (dx * dx + dy * dy || 1);
    const t = Math.max(0, Math.min(1, along));
    low = Math.min(low, (point[0] - x - t * dx) ** 2 + (point[1] - y - t * dy) ** 2);
  }
  return Math.sqrt(low);
}

function placed(sites, size) {
  const spans = [0, 1].map((axis) => {
    const low = least(sites, (site) => site.place[axis]), high = -least(sites, (site) => -site.place[axis]);
    return { middle: (low + high) / 2, scale: (size[axis] - 2.8 * MARGIN) / (high - low || 1e-9) };
  });
  const scale = (axis) => Math.min(spans[axis].scale, 2 * spans[1 - axis].scale) * (axis ? -1 : 1);
  const points = sites.map(({ place }) =>
    [0, 1].map((axis) => size[axis] / 2 + (place[axis] - spans[axis].middle) * scale(axis)));
  const apart = Math.min(90, 0.72 * Math.sqrt(size[0] * size[1] / sites.length));
  for (let round = 0; round < 60 && sites.length <= MOST_ARRANGED; round++) {
    points.forEach((a, n) => points.slice(0, n).forEach((b) => {
      const gap = distance(a, b), away = gap ? [0, 1].map((i) => (a[i] - b[i]) / gap) : around(7)[n % 7];
      for (const axis of gap < apart ? [0, 1] : []) {
        const push = away[axis] * (apart - gap) / 4;
        const inside = (value) => Math.max(MARGIN, Math.min(size[axis] - MARGIN, value));
        [a[axis], b[axis]] = [inside(a[axis] + push), inside(b[axis] - push)];
      }
    }));
  }
  return new Map(sites.map((site, n) => [site.name, points[n]]));
}

function curve(a, b, bend) {
  const pull = [(a[0] + b[0]) / 2 + (a[1] - b[1]) * bend, (a[1] + b[1]) / 2 + (b[0] - a[0]) * bend];
  return Array.from({ length: STEPS + 1 }, (_, n) => n / STEPS).map((t) =>
    [0, 1].map((i) => (1 - t) ** 2 * a[i] + 2 * t * (1 - t) * pull[i] + t ** 2 * b[i]));
}

// Returns each site's point and label, and each link's `line` with the `spot` where it is clearest.
export function arrange({ sites, links }, size) {
  const places = placed(sites, size), points = [...places.values()];
  const isSmall = links.length <= MOST_ARRANGED;
  const fromEdge = ([x, y]) => Math.min(x, y, size[0] - x, size[1] - y);
  const drawn = links.map(({ between }) => {
    const [a, b] = between.map((name) => places.get(name));
    const line = curve(a ?? [b[0], b[1] - GATE_LENGTH], b, 0);
    return { a, b, line, spot: line[STEPS / 2] };
  });

  function choose(link) {
    const others = drawn.filter((other) => other !== link);
    const passed = points.filter((point) => point !== link.a && point !== link.b);
    const clearance = (point) => Math.min(least(others, (other) => fromLine(point, other.line)),
      least(others, (other) => distance(point, other.spot) - 6), least(points, (p) => distance(point, p) - 10));
    const gates = around(16).map(([x, y]) => [link.b[0] + x * GATE_LENGTH, link.b[1] + y * GATE_LENGTH]);
    const lines = link.a ? BENDS.map((bend) => [curve(link.a, link.b, bend), Math.abs(bend)])
      : gates.map((gate) => [curve(gate, link.b, 0), 0]);
    const options = lines.map(([line, bend]) => {
      const spot = best([8, 7, 9, 6, 10, 5, 11].map((n) => line[n]), (p) => Math.min(clearance(p), ENOUGH));
      const room = Math.min(least(passed, (point) => fromLine(point, line)) - SITE_ROOM / 2,
        clearance(spot), least(line, fromEdge) + 4, least(others, (other) => fromLine(other.spot, line) + 8));
      const gateRoom = link.a ? 0 : Math.min(clearance(line[0]), 40) / 2;
      return { line, spot, score: Math.min(room, ENOUGH) + gateRoom - 16 * bend };
    });
    Object.assign(link, best(options, (option) => option.score));
  }
  for (let round = 0; round < 3 && isSmall; round++) drawn.forEach(choose);

  const taken = [], labels = new Map();
  for (const [name, [x, y]] of places) {
    const half = 5 * Math.min(name.length, 12);
    const options = around(12).map(([dx, dy]) => [x + dx * (half + 13), y + dy * 21]);
    const cover = ([u, v]) => [[u - half + 5, v], [u, v], [u + half - 5, v]];
    const room = (point) => Math.min(fromEdge(point) * 2 - 8, 30,
      least(drawn, (link) => Math.min(fromLine(point, link.line) + 8, distance(point, link.spot) - 8)),
      least([...points, ...taken], (other) => distance(point, other) - 12));
    labels.set(name, isSmall ? best(options, (option) => least(cover(option), room)) : options[6]);
    taken.push(...cover(labels.get(name)));
  }
  return { places, labels, links: drawn };
}
