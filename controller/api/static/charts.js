// The charts of traffic over time. The server keeps their data, so a reload loses nothing.

import { state } from "./api.js";
import { amount, byId, clock, sum, svg } from "./parts.js";

const LEFT = 66, TOP = 52, BOTTOM = 42, LABEL_ROWS = 3, SHORTEST_S = 120;
const LABELLED_FIRST = ["crowd", "fault", "recovery"];
const ruler = document.createElement("canvas").getContext("2d");
ruler.font = `12px ${getComputedStyle(document.body).fontFamily}`;
const textWidth = (text) => ruler.measureText(text).width;

function roundStep(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
}

// A label touches its line, on either side. A mark without room for one is a notch, with a tooltip.
function marks(x, start_s, width, floor) {
  const taken = Array.from({ length: LABEL_ROWS }, () => []), rank = (mark) => LABELLED_FIRST.indexOf(mark.kind);
  const isFree = (row, left, right) => left >= 0 && right <= width && taken[row].every(([from, to]) => right + 6 < from || left > to + 6);
  const shown = state.history.marks.filter((mark) => mark.time_s >= start_s);
  return shown.sort((a, b) => rank(a) - rank(b) || a.time_s - b.time_s).map((mark) => {
    const at = x(mark.time_s), length = textWidth(mark.text) + 3, title = svg("title", {}, `${clock(mark.time_s)} ${mark.text}`);
    // Labels on the left climb and those on the right descend, which leaves room for the next.
    const sides = [...taken.map((_, row) => [row, at - length]).reverse(), ...taken.map((_, row) => [row, at])];
    const places = rank(mark) < 0 ? [] : sides;
    // The line of an upper label must not cross a lower one.
    const [row, left] = places.find(([row, left]) =>
      isFree(row, left, left + length) && taken.every((_, lower) => lower <= row || isFree(lower, at, at))) ?? [];
    if (row === undefined) {
      const d = mark.kind === "plan" ? `M${at} ${floor}v4` : `M${at} ${TOP - 3}v9`;
      return svg("g", { class: `mark ${mark.kind}` }, title, svg("path", { d }));
    }
    taken.forEach((spans, other) => other >= row && spans.push(other === row ? [left, left + length] : [at, at]));
    return svg("g", { class: `mark labelled ${mark.kind}` }, title, svg("path", { d: `M${at} ${14 * row + 2}V${floor}` }),
      svg("text", { x: left < at ? left : left + 3, y: 14 * row + 11 }, mark.text));
  });
}

// One box for each stretch of time under one planner.
function band(x, floor) {
  const { samples, time_s } = state.history;
  const changes = samples.filter((sample, n) => sample.planner !== samples[n - 1]?.planner);
  return changes.flatMap(({ planner, time_s: from_s }, n) => {
    const left = x(from_s), room = Math.max(1, x(changes[n + 1]?.time_s ?? time_s) - left - 2);
    if (!planner) return [];
    const name = textWidth(planner) + 2 < room ? [svg("text", { x: left + room / 2, y: floor + 16, "text-anchor": "middle" }, planner)] : [];
    return [svg("g", { class: "band" }, svg("title", {}, `${planner} from ${clock(from_s)}`),
      svg("rect", { x: left, y: floor + 4, width: room, height: 16, rx: 3 }), ...name)];
  });
}

// `layers` gives the stacked rates of one sample, by their class.
function draw(chart, layers) {
  const { width, height } = chart.getBoundingClientRect(), { samples, time_s } = state.history;
  if (width < 2 * LEFT) return;
  const start_s = Math.min(samples[0]?.time_s ?? time_s, time_s - SHORTEST_S), floor = height - BOTTOM;
  const kinds = Object.keys(layers({ viewers_bps: {}, origin_bps: {} })), raw = samples.map(layers);
  // Caches are polled out of step with the samples, so each point is the mean of three.
  const rows = raw.map((_, n) => raw.slice(Math.max(0, n - 1), n + 2)).map((near) =>
    kinds.map((kind) => sum(near.map((each) => each[kind] ?? 0)) / near.length));
  const step = roundStep(Math.max(3000, ...rows.map(sum)) / 3), top = step * Math.ceil(Math.max(3000, ...rows.map(sum)) / step);
  const x = (time) => LEFT + (width - LEFT - 4) * (time - start_s) / (time_s - start_s);
  const y = (bps) => floor - (floor - TOP) * bps / top;
  const parts = [];
  for (let bps = 0; bps <= top; bps += step) {
    parts.push(svg("path", { class: "grid", d: `M${LEFT} ${y(bps)}H${width}` }),
      svg("text", { x: LEFT - 6, y: y(bps) + 4, "text-anchor": "end" }, bps ? amount(bps, "bps") : "0"));
  }
  const every_s = [30, 60, 120, 300].find((seconds) => x(start_s + seconds) - LEFT > (seconds < 60 ? 80 : 48)) ?? 600;
  for (let time = every_s * Math.ceil(start_s / every_s); x(time) < width - 28; time += every_s) {
    parts.push(svg("path", { class: "grid", d: `M${x(time)} ${floor + 21}v5` }),
      svg("text", { class: "time", x: x(time), y: height - 4, "text-anchor": "middle" }, clock(time, every_s < 60)));
  }
  const edge = (count) => rows.map((row, n) => `${x(samples[n].time_s).toFixed(1)} ${y(sum(row.slice(0, count))).toFixed(1)}`);
  const areas = kinds.map((kind, n) => svg("polygon", { class: `area ${kind}`, points: [...edge(n + 1), ...edge(n).reverse()].join(" ") }));
  const latest = kinds.map((kind, n) => `${kind} ${amount(rows.at(-1)?.[n] ?? 0, "bps")}`);
  chart.setAttribute("aria-label", `Traffic since ${clock(start_s)}. Now: ${latest.join(", ")}.`);
  chart.replaceChildren(...parts, ...areas, ...band(x, floor), ...marks(x, start_s, width, floor));
}

export function drawCharts() {
  draw(byId("viewers-chart"), ({ viewers_bps: { local, peer, transcoded, origin } }) => ({ local, peer, transcoded, origin }));
  draw(byId("origin-chart"), ({ origin_bps: { fill, ...streaming } }) => ({ origin: sum(Object.values(streaming)), fill }));
}
