// Where a video lives, and why bytes came from the origin.

import { act, answer, post, read, state } from "./api.js";
import { amount, bar, byId, html, percent, setOptions, setText, sum } from "./parts.js";
import { videoPlaying, watchNext } from "./player.js";
import { CAUSES } from "./words.js";

const MINUTE_S = 60, ASK_EVERY_MS = 4000;
let askedAt = -Infinity, isVisible = false;

function holders({ representations, sites }) {
  return representations.flatMap(({ name, bitrate_bps }) => {
    const held = Object.entries(sites).filter(([, shares]) => shares[name] > 0).sort((a, b) => b[1][name] - a[1][name]);
    const chips = held.map(([site, { [name]: share }]) =>
      html("span", { class: share < 1 ? "chip" : "chip whole" }, share < 1 ? `${site} ${percent(share)}` : site));
    return [html("dt", {}, `${name}, ${amount(bitrate_bps, "bps")}`), html("dd", {}, ...(held.length ? chips : ["At no site"]))];
  });
}

async function showHolders() {
  askedAt = performance.now();
  try {
    setOptions(byId("chosen-video"), (await read("videos")).names);
    const found = await read(`video?${new URLSearchParams({ name: byId("chosen-video").value })}`);
    if (found.name === byId("chosen-video").value) byId("holders").replaceChildren(...holders(found));
  } catch (error) {
    byId("holders").replaceChildren(html("dt", {}, "Unknown"), html("dd", {}, error.message));
  }
}

function showCauses() {
  const { samples, time_s } = state.history, recent = samples.filter((each) => each.time_s > time_s - MINUTE_S);
  const rates = Object.keys(CAUSES).map((cause) => [cause, sum(recent.map((each) => each.origin_bps[cause] ?? 0)) / recent.length]);
  const found = rates.filter(([, bps]) => bps > 0).sort((a, b) => b[1] - a[1]), total = sum(found.map(([, bps]) => bps));
  const rows = found.map(([cause, bps]) => html("li", {}, html("span", {}, CAUSES[cause]),
    html("b", {}, amount(bps, "bps")), bar({ [cause === "fill" ? "fill" : "origin"]: bps / total })));
  byId("causes").replaceChildren(...(rows.length ? rows : [html("li", {}, "Nothing came from the origin.")]));
}

export async function startCrowd() {
  const video = byId("chosen-video").value || state.network.demo.videos[0];
  await post("demo/crowd", { video });
  watchNext(video);
  return `A crowd is arriving to watch ${video}, for a minute.`;
}

export function showContent() {
  // Each answer takes a question to every cache.
  if ((isVisible || askedAt < 0) && performance.now() > askedAt + ASK_EVERY_MS) showHolders();
  showCauses();
  const crowd = state.network.demo?.crowd;
  setText(byId("crowd"), crowd ? `Crowd on ${crowd.video}: ${Math.ceil(crowd.left_s)} s` : "Send a crowd to it");
  byId("crowd").setAttribute("aria-disabled", Boolean(crowd));
}

new IntersectionObserver(([entry]) => { isVisible = entry.isIntersecting; }).observe(byId("content"));
byId("chosen-video").onchange = showHolders;
byId("play-chosen").onclick = () => {
  watchNext(byId("chosen-video").value);
  answer(byId("site"), `${byId("chosen-video").value} plays next.`);
  byId("pause").focus();
  byId("watch").scrollIntoView({ block: "nearest" });
};
byId("find-playing").onclick = () => {
  byId("chosen-video").value = videoPlaying() ?? byId("chosen-video").value;
  showHolders();
  byId("chosen-video").focus();
  byId("content").scrollIntoView({ block: "nearest" });
};
byId("crowd").onclick = ({ target }) => act(target, startCrowd);
