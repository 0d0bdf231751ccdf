// Polls the controller, shows its state, and sends the visitor's requests.

import { drawHistory, drawMap, isIngress, isMeasured, utilization } from "./map.js";
import { amount, bar, byId, html, percent, setOptions, sum } from "./parts.js";

let network = null, refusal = "", silence = "";

// The token arrives after the #, which browsers do not send, and leaves the address bar at once.
function takeToken() {
  const given = new URLSearchParams(location.hash.slice(1)).get("token");
  if (given) {
    sessionStorage.setItem("token", given);
    history.replaceState(null, "", location.pathname);
  }
  byId("token").value = sessionStorage.getItem("token") ?? "";
}

async function call(route, options = {}) {
  const response = await fetch(route, { signal: AbortSignal.timeout(15000), ...options });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

async function send(route, body) {
  const headers = { Authorization: `Bearer ${byId("token").value.trim()}` };
  refusal = await call(route, { method: "POST", headers, body: JSON.stringify(body) })
    .then(() => "", (error) => `Refused: ${error.message}`);
  await refresh();
}

const isBroken = (...names) =>
  network.demo.broken.some((part) =>
    part.length === names.length && names.every((name) => part.includes(name)));
const chosenLink = () => network.links[byId("link").selectedIndex].between;
const siteNamed = (name) => network.sites.find((site) => site.name === name);

function showStatus(status) {
  const plan = status.current, filling = ["preparing", "filling"].includes(status.state);
  byId("state").textContent = [
    plan ? `Plan ${plan.number} by ${plan.planner}` : "No plan",
    status.state,
    status.health,
    filling && status.segments && percent(status.segments_done / status.segments),
    status.paused && "periodic planning is paused",
    status.reasons[0],
  ].filter(Boolean).join(" · ");
  byId("errors").replaceChildren(...status.errors.slice(-3).map((text) => html("li", {}, text)));
  byId("events").replaceChildren(...status.events.slice(-8).reverse().map(({ time_s, text }) =>
    html("li", {}, html("time", {}, new Date(1000 * time_s).toLocaleTimeString()), text)));
}

function showFigures() {
  const { links, sites, demo } = network;
  const ingress = links.filter(isIngress);
  // With no switch on those links, only what the caches pass to viewers is known, and not the fill.
  const isWhole = ingress.some(isMeasured);
  const interdomain = sum(isWhole
    ? ingress.map((link) => link.bps[0]) : sites.map((site) => site.bps_by_source.origin));
  const inside = links.filter((link) => !isIngress(link) && isMeasured(link));
  const figures = {
    "To viewers": amount(sum(sites.flatMap((site) => Object.values(site.bps_by_source))), "bps"),
    [isWhole ? "Inter-domain" : "Origin to viewers"]: amount(interdomain, "bps"),
    "Busiest link": inside.length ? percent(Math.max(...inside.map(utilization))) : "not measured",
    ...(demo && { "Sessions lost": `${demo.lost_sessions} of ${demo.sessions}` }),
    ...(demo && { Stalls: String(demo.stalls) }),
  };
  byId("figures").replaceChildren(...Object.entries(figures).map(([name, value]) =>
    html("div", {}, html("dt", {}, name), html("dd", {}, value))));
  drawHistory(interdomain);
}

// Rows and their buttons stay in place, so that an update never takes a click or the focus away.
function newSiteRow(name) {
  const drain = html("button", {}), kill = html("button", { class: "demo" });
  drain.onclick = () => send("drain", { site: name, drained: !siteNamed(name).drained });
  kill.onclick = () => send("demo/cache", { site: name, broken: !isBroken(name) });
  const cells = Array.from({ length: 5 }, () => html("td", {}));
  return html("tr", {}, ...cells, html("td", {}, drain, kill));
}

const siteRemark = (site) =>
  !site.has_cache ? " (no cache)" : !site.healthy ? " (dead)" : site.drained ? " (drained)" : "";

function showSites() {
  const body = byId("sites"), names = network.sites.map((site) => site.name);
  if (body.dataset.names !== JSON.stringify(names)) {
    body.dataset.names = JSON.stringify(names);
    body.replaceChildren(...names.map(newSiteRow));
  }
  network.sites.forEach((site, number) => {
    const row = body.rows[number], total = sum(Object.values(site.bps_by_source));
    const shares = Object.entries(site.bps_by_source).map(([source, bps]) => [source, bps / total]);
    [
      [site.name, siteRemark(site)],
      [bar({ used: site.stored_bytes / site.storage_bytes }), amount(site.stored_bytes, "B")],
      [bar({ used: site.busy_cores / site.cores }), site.busy_cores.toFixed(2)],
      [bar(Object.fromEntries(shares))],
      [amount(total, "bps")],
    ].forEach((content, column) => row.cells[column].replaceChildren(...content));
    const [drain, kill] = row.querySelectorAll("button");
    drain.hidden = !site.has_cache;
    drain.textContent = site.drained ? "Undrain" : "Drain";
    kill.textContent = network.demo && isBroken(site.name) ? "Start" : "Kill";
  });
}

function showGroups() {
  const share = (value) => html("td", {}, bar({ peer: value }), percent(value));
  const busyFirst = [...network.groups].sort((a, b) => !a.measured - !b.measured);
  const rows = busyFirst.flatMap((group) => group.paths.map((path, number) =>
    html("tr", { class: number ? "" : "first" }, html("td", {}, path.join(" → ")),
      share(group.planned[number]),
      group.measured ? share(group.measured[number]) : html("td", {}, "idle"))));
  const none = html("tr", {}, html("td", {}, "Every route has a single path."));
  byId("groups").replaceChildren(...(rows.length ? rows : [none]));
}

function showControls(status) {
  const { demo } = network;
  if (setOptions(byId("planner"), network.planners)) byId("planner").value = status.planner;
  for (const part of document.querySelectorAll(".demo")) part.hidden = !demo;
  if (!demo) return;
  setOptions(byId("link"), network.links.map((link) => link.between.join(" – ")));
  setOptions(byId("video"), demo.videos);
  byId("cut").textContent = isBroken(...chosenLink()) ? "Mend" : "Cut";
  byId("crowd").disabled = Boolean(demo.crowd);
  byId("crowd").textContent = demo.crowd
    ? `Crowd on ${demo.crowd.video}: ${Math.ceil(demo.crowd.left_s)} s` : "Start a flash crowd";
}

async function refresh() {
  try {
    const status = await call("status");
    showStatus(status);
    network = await call("network");
    drawMap(network);
    showFigures();
    showSites();
    showGroups();
    showControls(status);
    silence = "";
  } catch (error) {
    silence = `No current figures: ${error.message}`;
  }
  document.body.classList.toggle("stale", Boolean(silence));
  byId("problem").textContent = silence || refusal;
  byId("problem").hidden = !(silence || refusal);
}

byId("plan").onclick = () => send("plan", { planner: byId("planner").value });
byId("rollback").onclick = () => send("rollback", {});
byId("crowd").onclick = () => send("demo/crowd", { video: byId("video").value });
byId("link").onchange = refresh;
byId("cut").onclick = () =>
  send("demo/link", { between: chosenLink(), broken: !isBroken(...chosenLink()) });
window.onhashchange = takeToken;
takeToken();
for (;;) {
  await refresh();
  await new Promise((resume) => setTimeout(resume, 1000));
}
