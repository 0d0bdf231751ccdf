// The charts of traffic over time. The server keeps their data, so a reload loses nothing.

import { state } from "./api.js";
import { amount, byId, clock, sum, svg } from "./parts.js";

const LEFT = 66, TOP = 46, BOTTOM = 22, LABEL_ROWS = 3, SHORTEST_S = 120;
const LABELLED_FIRST = ["crowd", "fault", "plan", "recovery"];

function roundStep(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
}

function marks(x, start_s, width, floor) {
  const taken = Array.from({ length: LABEL_ROWS }, () => []), rank = (mark) => LABELLED_FIRST.indexOf(mark.kind);
  // The latest labels of a kind are placed first, and one that finds no room is left to its tooltip.
  const shown = state.history.marks.filter((mark) => mark.time_s >= start_s);
  const placed = shown.sort((a, b) => rank(a) - rank(b) || b.time_s - a.time_s).map((mark) => {
    const at = x(mark.time_s), length = 6.6 * mark.text.length, left = Math.max(0, Math.min(at + 3, width - length));
    const row = taken.findIndex((spans) => spans.every(([from, to]) => left + length + 6 < from || left > to + 6));
    taken[row]?.push([left, left + length]);
    return { mark, at, left, row };
  });
  // Upper rows are drawn first, so that their lines pass under the lower rows' text.
  return placed.sort((a, b) => a.row - b.row).map(({ mark, at, left, row }) => {
    return svg("g", { class: `mark ${mark.kind}` }, svg("title", {}, `${clock(mark.time_s)} ${mark.text}`),
      svg("path", { d: `M${at} ${row < 0 ? TOP : 14 * row + 14}V${floor}` }),
      ...(row < 0 ? [] : [svg("text", { x: left, y: 14 * row + 11 }, mark.text)]));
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
  const every_s = [30, 60, 120, 300].find((seconds) => x(start_s + seconds) - LEFT > 80) ?? 600;
  for (let time = every_s * Math.ceil(start_s / every_s); x(time) < width - 28; time += every_s) {
    parts.push(svg("path", { class: "grid", d: `M${x(time)} ${floor}v5` }),
      svg("text", { class: "time", x: x(time), y: height - 4, "text-anchor": "middle" }, clock(time, every_s < 60)));
  }
  const edge = (count) => rows.map((row, n) => `${x(samples[n].time_s).toFixed(1)} ${y(sum(row.slice(0, count))).toFixed(1)}`);
  const areas = kinds.map((kind, n) => svg("polygon", { class: `area ${kind}`, points: [...edge(n + 1), ...edge(n).reverse()].join(" ") }));
  const latest = kinds.map((kind, n) => `${kind} ${amount(rows.at(-1)?.[n] ?? 0, "bps")}`);
  chart.setAttribute("aria-label", `Traffic since ${clock(start_s)}. Now: ${latest.join(", ")}.`);
  chart.replaceChildren(...parts, ...areas, ...marks(x, start_s, width, floor));
}

export function drawCharts() {
  draw(byId("viewers-chart"), ({ viewers_bps: { local, peer, transcoded, origin } }) => ({ local, peer, transcoded, origin }));
  draw(byId("origin-chart"), ({ origin_bps: { fill, ...streaming } }) => ({ origin: sum(Object.values(streaming)), fill }));
}
