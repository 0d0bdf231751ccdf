// The map, on which the visitor chooses a site or a link.

import { isBroken, state } from "./api.js";
import { arrange } from "./layout.js";
import { byId, percent, svg } from "./parts.js";

const MOST_LABELS = 150;

export const isIngress = (link) => link.between[0] === "origin";
export const isMeasured = (link) => link.bps.some((bps) => bps !== null);
export const utilization = (link) => Math.max(...link.bps) / link.capacity_bps;
export const isOut = (link) => !["up", "unverified"].includes(link.state) || isBroken(...link.between);
export const isDead = (site) => (site.has_cache && !site.healthy) || isBroken(site.name);
export const linkName = (link) => link.between.join(" – ");

// A part is known by its number: the sites come first, and then the links.
export const map = { chosen: null, onChoose() {} };

let drawn = null, drawnFor = "", parts = [], crosses = [], lit = null, lightFor = null;

const outline = (line) => `M${line.map(([x, y]) => `${x.toFixed(1)} ${y.toFixed(1)}`).join("L")}`;
const cross = ([x, y]) => svg("g", { class: "cut", transform: `translate(${x} ${y})` },
  svg("circle", { r: 9 }), svg("path", { d: "M-3.5 -3.5l7 7m0 -7l-7 7" }));

function control(number, ...children) {
  const part = svg("g", { role: "button", tabindex: number ? -1 : 0 }, svg("title", {}), ...children);
  part.onclick = () => map.onChoose(number);
  part.onkeydown = (event) => {
    const step = { ArrowRight: 1, ArrowDown: 1, ArrowLeft: -1, ArrowUp: -1, Enter: 0, " ": 0 }[event.key];
    if (step === undefined) return;
    event.preventDefault();
    const next = (number + step + parts.length) % parts.length;
    map.onChoose(next);
    parts[next].focus();
  };
  return part;
}

function build(network, size) {
  drawn = arrange(network, size);
  const sites = [...drawn.places.values()].map(([cx, cy], number) => control(number,
    svg("circle", { class: "reach", cx, cy, r: 17 }), svg("circle", { class: "dot", cx, cy, r: 8 })));
  const links = drawn.links.map(({ a, line }, number) => {
    const d = outline(line), [x, y] = line[0];
    const gate = a ? [] : [svg("rect", { class: "gate", x: x - 7, y: y - 7, width: 14, height: 14, rx: 3 })];
    return control(sites.length + number, svg("path", { class: "reach", d }), svg("path", { class: "wire", d }), ...gate);
  });
  const labels = [...drawn.labels].slice(0, sites.length <= MOST_LABELS ? undefined : 0).map(([name, [x, y]]) =>
    svg("text", { x, y }, name.length > 12 ? `${name.slice(0, 11)}…` : name));
  parts = [...sites, ...links];
  crosses = [...drawn.places.values(), ...drawn.links.map((link) => link.spot)].map(cross);
  lit = svg("g", {});
  byId("map").replaceChildren(...links, lit, ...sites, ...labels, ...crosses);
  light(lightFor);
}

function update(number, kind, text, isCrossed) {
  const part = parts[number], isChosen = number === map.chosen;
  part.setAttribute("class", `part ${kind}${isChosen ? " chosen" : ""}`);
  part.setAttribute("aria-pressed", isChosen);
  part.setAttribute("tabindex", number === (map.chosen ?? 0) ? 0 : -1);
  part.firstChild.textContent = text;
  crosses[number].setAttribute("display", isCrossed ? "inline" : "none");
}

export function drawMap() {
  const { sites, links } = state.network, { width, height } = byId("map").getBoundingClientRect();
  const key = JSON.stringify([width, height, sites.map((site) => [site.name, site.place]), links.map(linkName)]);
  if (key !== drawnFor) build(state.network, [width, height]);
  drawnFor = key;
  sites.forEach((site, number) => update(number, site.drained || !site.has_cache ? "idle" : "",
    `Site ${site.name}${isDead(site) ? ", out of service" : site.drained ? ", drained" : ""}`, isDead(site)));
  links.forEach((link, at) => {
    const number = sites.length + at, load = isMeasured(link) && !isOut(link) ? utilization(link) : 0;
    const kind = isOut(link) ? "dead" : !isMeasured(link) ? "unmeasured" : load < 0.3 ? "calm" : load < 0.7 ? "busy" : "full";
    const said = isOut(link) ? "out of service" : isMeasured(link) ? `${percent(load)} full` : "not measured";
    update(number, kind, `Link ${linkName(link)}, ${said}`, isOut(link));
    parts[number].querySelector(".wire").setAttribute("stroke-width", 2 + 7 * Math.min(load, 1));
  });
}

// Shows a segment's way to its viewer, or with null, none.
export function light(segment) {
  lightFor = segment;
  if (!lit) return;
  const paths = (segment?.links ?? []).flatMap(([from, to]) => {
    const at = state.network.links.findIndex(({ between }) => between.includes(from) && between.includes(to));
    if (at < 0) return [];
    const { line } = drawn.links[at], isForward = state.network.links[at].between[0] === from;
    return [svg("path", { d: outline(isForward ? line : line.toReversed()) })];
  });
  const place = drawn.places.get(segment?.site);
  lit.setAttribute("class", `lit ${segment?.source ?? ""}`);
  lit.replaceChildren(...paths, ...(place ? [svg("circle", { class: "eye", cx: place[0], cy: place[1], r: 14 })] : []));
}
