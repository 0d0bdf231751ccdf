// The verdict, the figures of the moment, the events and the tables.

import { state } from "./api.js";
import { isDead, isIngress, isMeasured, utilization } from "./map.js";
import { amount, bar, byId, clock, html, pairs, percent, sentence, setText, sum } from "./parts.js";
import { PHASES } from "./words.js";

const MOST_REASONS = 5, BUSY = 0.9;

// What follows is a URL and the cause of a failed connection, which the events keep.
const brief = (text) => sentence(text.replace(/: https?:\/\/.*/, ""));

export function showVerdict() {
  const { health, reasons, current, state: phase, segments, segments_done, paused, errors, events } = state.status;
  const isFilling = ["preparing", "filling"].includes(phase) && segments;
  const step = `${PHASES[phase] ?? phase}${isFilling ? `, ${percent(segments_done / segments)}` : ""}`;
  const plan = phase === "standby" ? "" : current ? `Plan ${current.number} by ${current.planner}: ` : "No plan yet: ";
  const trouble = reasons.length ? `${brief(reasons[0])} ${reasons.length > 1 ? `${reasons.length} problems in all. ` : ""}` : "";
  setText(byId("health"), health.charAt(0).toUpperCase() + health.slice(1));
  byId("health").className = health;
  setText(byId("state"), `${trouble}${sentence(plan + step)}${paused ? " Planning is paused." : ""}`);
  const more = reasons.length > MOST_REASONS ? [`and ${reasons.length - MOST_REASONS} more`] : [];
  byId("reasons").replaceChildren(...[...reasons.slice(0, MOST_REASONS), ...more].map((text) => html("li", {}, brief(text))));
  byId("past-errors").hidden = !errors.length;
  byId("errors").replaceChildren(...errors.slice(-3).map((text) => html("li", {}, sentence(text))));
  byId("events").replaceChildren(...events.slice(-8).reverse().map(({ time_s, text }) =>
    html("li", {}, html("time", {}, clock(time_s)), brief(text))));
}

function aboutLoad({ load, machine_busy }) {
  const used = `This machine is ${percent(machine_busy)} busy`;
  if (machine_busy > BUSY) return `${used}, so viewers may stall through no fault of the network. The demo is cutting its load, now ${percent(load)} of the scenario’s viewers.`;
  return load < 1 ? `${used}. The demo adapts to it, and runs ${percent(load)} of the scenario’s viewers.` : `${used}, and runs all of the scenario’s viewers.`;
}

export function showFigures() {
  const { links, sites, demo } = state.network;
  const rate = (source) => sum(sites.map((site) => source ? site.bps_by_source[source] : sum(Object.values(site.bps_by_source))));
  const inside = links.filter((link) => !isIngress(link) && isMeasured(link));
  byId("figures").replaceChildren(...pairs({
    "To viewers": amount(rate(), "bps"),
    "From the origin": rate() ? percent(rate("origin") / rate()) : "–",
    "Busiest link": inside.length ? percent(Math.max(...inside.map(utilization))) : "not measured",
    "Caches working": `${sites.filter((site) => site.has_cache && !isDead(site)).length} of ${sites.filter((site) => site.has_cache).length}`,
    ...(demo && {
      "Sessions lost": `${demo.lost_sessions} of ${demo.sessions}`,
      "Time stalled": demo.watched_s ? percent(demo.stalled_s / demo.watched_s) : "–",
    }),
  }));
  if (!demo) return;
  setText(byId("load"), aboutLoad(demo));
  setText(byId("traffic-load"), "The traffic also rises and falls with the room on this machine, so a crowd can make the demo send fewer viewers. "
    + `It now runs ${percent(demo.load)} of the scenario’s.`);
}

export function showTables() {
  const { sites, groups } = state.network, cell = (...content) => html("td", {}, ...content);
  byId("sites").replaceChildren(...sites.map((site) => {
    const total = sum(Object.values(site.bps_by_source));
    const remark = !site.has_cache ? " (no cache)" : isDead(site) ? " (dead)" : site.drained ? " (drained)" : "";
    const shares = Object.entries(site.bps_by_source).map(([source, bps]) => [source, bps / total]);
    return html("tr", {}, cell(site.name + remark),
      cell(amount(site.stored_bytes, "B"), bar({ used: site.stored_bytes / site.storage_bytes })),
      cell(site.busy_cores.toFixed(2), bar({ used: site.busy_cores / site.cores })),
      cell(amount(total, "bps"), bar(Object.fromEntries(shares))));
  }));
  const rows = groups.toSorted((a, b) => !a.measured - !b.measured).flatMap((group) => group.paths.map((path, n) =>
    html("tr", { class: n ? "" : "first" }, cell(path.join(" → ")), cell(percent(group.planned[n])),
      cell(group.measured ? percent(group.measured[n]) : "idle"))));
  byId("groups").replaceChildren(...(rows.length ? rows : [html("tr", {}, cell("No route is split over several paths."))]));
}
