// The two drawings: the network, and the traffic from the origin over time.

import { amount, byId, percent, svg } from "./parts.js";

const WIDTH = 640, HEIGHT = 440, MARGIN = 45, HISTORY_S = 300;

export const isIngress = (link) => link.between[0] === "origin";
export const isMeasured = (link) => link.bps.some((bps) => bps !== null);
export const utilization = (link) => Math.max(...link.bps) / link.capacity_bps;

function fitted(sites) {
  const range = (axis) => {
    const values = sites.map((site) => site.place[axis]);
    const low = Math.min(...values), high = Math.max(...values);
    return { middle: (low + high) / 2, length: high - low || 1 };
  };
  const x = range(0), y = range(1);
  const scale = Math.min((WIDTH - 2 * MARGIN) / x.length, (HEIGHT - 2 * MARGIN) / y.length);
  return new Map(sites.map(({ name, place }) => [name, [
    WIDTH / 2 + (place[0] - x.middle) * scale,
    HEIGHT / 2 - (place[1] - y.middle) * scale,
  ]]));
}

function line(link, places) {
  const [a, b] = link.between, [x, y] = places.get(b), load = utilization(link);
  const working = ["up", "unverified"].includes(link.state);
  const arrow = `M${x} ${y - 38}v28m-5 -7l5 7l5 -7`;
  return svg("path", {
    d: isIngress(link) ? arrow : `M${places.get(a)}L${x} ${y}`,
    class: !working ? "dead" : !isMeasured(link) ? "unmeasured"
      : load < 0.3 ? "calm" : load < 0.7 ? "busy" : "full",
    "stroke-width": working ? 1 + 9 * Math.sqrt(Math.min(load, 1)) : 2.5,
  }, svg("title", {}, `${a} – ${b}: ${link.state}, ${isMeasured(link) ? percent(load) : "not measured"}`));
}

export function drawMap({ sites, links }) {
  const places = fitted(sites);
  const marks = sites.flatMap((site) => {
    const [x, y] = places.get(site.name), out = (site.has_cache && !site.healthy) || site.drained;
    return [
      svg("circle", { cx: x, cy: y, r: 7, class: out ? "dead" : "" }),
      svg("text", { x, y: y + 21 }, site.name),
    ];
  });
  byId("map").replaceChildren(...links.map((link) => line(link, places)), ...marks);
}

let history = [];

export function drawHistory(bps) {
  const now = performance.now() / 1000;
  history = [...history.filter(([time]) => now - time < HISTORY_S), [now, bps]];
  const top = Math.max(1000, ...history.map(([, value]) => value));
  const points = history.map(([time, value]) =>
    [WIDTH * (1 - (now - time) / HISTORY_S), 145 - 125 * value / top]);
  byId("history").replaceChildren(
    svg("path", { d: `M0 20h${WIDTH}M0 145h${WIDTH}` }),
    svg("text", { x: 0, y: 14 }, amount(top, "bps")),
    svg("polyline", { points: points.join(" ") }),
  );
}
