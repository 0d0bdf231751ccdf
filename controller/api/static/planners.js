// The comparison of planners. Each has a button of its own, so the page holds no choice that could go stale.

import { act, post, state } from "./api.js";
import { amount, bar, byId, html, pairs, percent, setText, sum } from "./parts.js";
import { MAIN_PLANNERS, PLANNERS } from "./words.js";

const ENOUGH_S = 20;
const cards = new Map();

const totalsOf = (name) => Object.hasOwn(state.history.planners, name) ? state.history.planners[name] : {};
const isMeasured = (name) => totalsOf(name).seconds >= ENOUGH_S && totalsOf(name).viewer_bytes > 0;
const share = (name, bytes) => totalsOf(name)[bytes] / totalsOf(name).viewer_bytes;

export async function usePlanner(planner) {
  await post("plan", { planner });
  return `You asked for a plan by ${planner}. It is measured from when the caches have filled.`;
}

function finding(names) {
  const [first, second] = names.filter(isMeasured).sort((a, b) => share(a, "origin_bytes") - share(b, "origin_bytes"));
  if (!first) return "No planner has served viewers for long enough yet.";
  const [low, high] = [first, second ?? first].map((name) => share(name, "origin_bytes"));
  if (!second) return `Under ${first}, ${percent(low)} of what viewers watch comes from the origin. Try another planner to compare.`;
  const gain = high - low < 0.005 ? `${first} and ${second} take the same from the origin, ${percent(low)} of what viewers watch.`
    : `${first} takes ${percent(1 - low / high)} less from the origin than ${second}: ${percent(low)} of what viewers watch, against ${percent(high)}.`;
  const [ours, theirs] = [first, second].map((name) => share(name, "link_bytes"));
  const cost = ours && theirs ? ` ${first} puts ${percent(Math.abs(ours / theirs - 1))} ${ours > theirs ? "more" : "less"} on the provider’s own links.` : "";
  const fills = [first, second].map((name) => totalsOf(name).fill_bytes ?? 0);
  const ahead = sum(fills) ? ` Besides, ${first} fetched ${amount(fills[0], "B")} ahead as fill, and ${second} ${amount(fills[1], "B")}.` : "";
  const unfair = fills[0] && !fills[1] ? ` That overstates the gap: ${second} warms its caches as viewers watch, which counts as streaming.` : "";
  return `While streaming, ${gain}${cost}${ahead}${unfair}`;
}

function newCard(name) {
  const button = html("button", { class: "changes", "aria-label": `Use ${name}` }, "Use");
  button.onclick = () => act(button, () => usePlanner(name));
  const about = Object.hasOwn(PLANNERS, name) ? PLANNERS[name] : "A planner of the scenario’s own, or from a plug-in.";
  return html("div", { class: "card", "data-planner": name },
    html("div", { class: "heading" }, html("h3", {}, name), html("span", { class: "badge" }), button),
    html("p", { class: "remark" }, about), html("div", { class: "measured" }),
    html("p", { class: "answer", role: "status" }));
}

function figures(name) {
  const { seconds, fill_bytes, link_bytes } = totalsOf(name), fill = amount(fill_bytes ?? 0, "B");
  if (!isMeasured(name)) return [html("dl", {}, ...pairs({ Streaming: "not measured yet", ...(fill_bytes && { Fill: fill }) }))];
  return [bar({ origin: share(name, "origin_bytes") }), html("dl", {}, ...pairs({
    "Streamed from the origin": percent(share(name, "origin_bytes")),
    "From the viewer’s own site": percent(share(name, "local_bytes")),
    ...(link_bytes !== undefined && { "Links crossed, on average": share(name, "link_bytes").toFixed(2) }),
    "Fill from the origin": fill,
    "Measured for": seconds < 120 ? `${seconds} s` : `${Math.round(seconds / 60)} min`,
  }))];
}

export function showPlanners() {
  const { planners } = state.network, { current, previous, planner } = state.status;
  const names = [...new Set([...MAIN_PLANNERS.filter((name) => planners.includes(name)), ...planners])];
  for (const [name, card] of cards) if (!names.includes(name)) card.remove();
  for (const name of names) {
    if (!cards.has(name)) cards.set(name, newCard(name));
    const card = cards.get(name), isInForce = name === current?.planner;
    const isMain = MAIN_PLANNERS.includes(name) || name === planner || isInForce || isMeasured(name);
    const home = byId(isMain ? "cards" : "more-cards");
    if (card.parentElement !== home) {
      const focused = card.contains(document.activeElement) && document.activeElement;
      home.append(card);
      if (focused) focused.focus();
    }
    card.classList.toggle("in-force", isInForce);
    setText(card.querySelector(".badge"), isInForce ? "In force" : name === planner ? "Coming" : "");
    card.querySelector(".measured").replaceChildren(...figures(name));
  }
  setText(byId("finding"), finding(names));
  setText(byId("rollback"), previous ? `Roll back to plan ${previous.number} by ${previous.planner}` : "Roll back");
  byId("rollback").setAttribute("aria-disabled", !previous);
}

byId("plan").onclick = ({ target }) => act(target, async () => `${(await post("plan")).planner} is making a new plan.`);
byId("rollback").onclick = ({ target }) => act(target, async () =>
  `Going back to ${(await post("rollback")).planner}. Planning is paused until you ask for a plan.`);
