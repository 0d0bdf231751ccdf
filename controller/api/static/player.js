// The demo's player. Its segments cross the emulated network, and each says where it came from.

import { act, answer, isBroken, mendAll, read, request, setCache, setLink, state } from "./api.js";
import { isIngress, light } from "./map.js";
import { amount, byId, html, setOptions, setText } from "./parts.js";
import { SOURCES } from "./words.js";

const AHEAD_S = 4, SHOWN = 14;
const video = byId("video");
const sleep = (seconds) => new Promise((resume) => setTimeout(resume, 1000 * seconds));

let segments = [], playing = null, isStarted = false, wanted = null, failure = null, starvedSince = null;

function describe({ source, stops, cache, site, fallback }) {
  const how = {
    local: `came from the cache at ${cache}`,
    peer: `came from the peer ${stops[0]}`,
    transcoded: `was transcoded at ${stops[0]}`,
    origin: "came from the origin",
  }[source];
  const moved = cache === site ? "" : ` ${cache} serves the viewers of ${site} for now.`;
  return `This segment ${how}${fallback ? ", as its first source failed" : ""}.${moved}`;
}

function showPosition() {
  const now = segments.find((each) => each.end_s > video.currentTime + 0.01) ?? segments.at(-1);
  for (const each of segments) {
    each.item.classList.toggle("playing", each === now);
    each.item.classList.toggle("ahead", each.end_s > now.end_s);
  }
  if (!now || now === playing) return;
  light(playing = now);
  setText(byId("delivery"), describe(now));
  setText(byId("title"), `${now.video} · ${amount(now.bitrate_bps, "bps")}`);
}

function note(segment) {
  const text = describe(segment);
  segment.item = html("li", { class: segment.source, "data-id": segment.id, title: text, "aria-label": text },
    SOURCES[segment.source].letter);
  failure = null;
  segments = [...segments.slice(1 - SHOWN), segment];
  byId("segments").replaceChildren(...segments.map((each) => each.item));
  showPosition();
}

function change(buffer, work) {
  return new Promise((resolve, reject) => {
    buffer.onupdateend = resolve;
    buffer.onerror = () => reject(new Error("This browser cannot decode the video."));
    work();
  });
}

// Plays the catalog's videos one after another, in one stream.
async function play(source) {
  let buffer = null, fed = "";
  for (let turn = Math.floor(Math.random() * 20); ; turn++) {
    const { videos } = state.network.demo, name = wanted ?? videos[turn % videos.length];
    const { representations } = await read(`demo/video?${new URLSearchParams({ name })}`);
    const rungs = representations.toReversed(), names = rungs.map((rung) => amount(rung.bitrate_bps, "bps"));
    wanted = null;
    if (setOptions(byId("rung"), names)) byId("rung").selectedIndex = Math.max(0, names.indexOf(sessionStorage.getItem("rung")));
    for (let number = 1; number <= rungs[0].segments && !wanted; number++) {
      while (video.buffered.length && video.buffered.end(video.buffered.length - 1) > video.currentTime + AHEAD_S) await sleep(0.2);
      const rung = rungs[byId("rung").selectedIndex], site = byId("site").value;
      const get = (at) => request(`demo/segment?${new URLSearchParams({ site, video: name, representation: rung.name, number: at })}`);
      const type = `video/mp4; codecs="${rung.codecs}"`, key = JSON.stringify([name, rung.name]);
      if (!MediaSource.isTypeSupported(type)) throw new Error(`This browser cannot play ${rung.codecs}.`);
      const [init, media] = await Promise.all([key === fed ? null : get(0), get(number)]);
      if (init) {
        buffer?.changeType(type);
        buffer ??= Object.assign(source.addSourceBuffer(type), { mode: "sequence" });
        await change(buffer, () => buffer.appendBuffer(init.body));
      }
      fed = key;
      await change(buffer, () => buffer.appendBuffer(media.body));
      const end_s = buffer.buffered.end(buffer.buffered.length - 1);
      const delivery = JSON.parse(media.headers.get("Telcocdn-Delivery"));
      note({ ...delivery, site, video: name, bitrate_bps: rung.bitrate_bps, end_s });
      if (buffer.buffered.start(0) < video.currentTime - 60) await change(buffer, () => buffer.remove(0, video.currentTime - 30));
    }
  }
}

async function keepPlaying() {
  let isPaused = matchMedia("(prefers-reduced-motion: reduce)").matches;
  video.onplay = video.onpause = () => setText(byId("pause"), video.paused ? "Play" : "Pause");
  byId("pause").onclick = () => (isPaused = !video.paused) ? video.pause() : video.play().catch(() => {});
  setText(byId("pause"), "Play");
  if (!window.MediaSource) return setText(byId("delivery"), "This browser lacks Media Source Extensions, and cannot play here.");
  for (;;) {
    const source = new MediaSource();
    URL.revokeObjectURL(video.src);
    video.src = URL.createObjectURL(source);
    await new Promise((resume) => { source.onsourceopen = resume; });
    if (!isPaused) video.play().catch(() => {});
    failure = await play(source).catch((error) => error);
    segments = [];
    light(playing = null);
    for (const part of ["segments", "delivery", "title"]) byId(part).replaceChildren();
    await sleep(2);
  }
}

function showTrouble() {
  const site = byId("site").value, isStarved = !video.paused && video.readyState < video.HAVE_FUTURE_DATA;
  starvedSince = isStarved ? starvedSince ?? performance.now() : null;
  const isWaiting = isStarved && performance.now() > starvedSince + 900;
  const cause = state.network.demo.cut_off.includes(site) ? `${site} is cut off from the origin. Mend a link.` : failure?.message ?? "";
  setText(byId("trouble"), failure ? `The video has stopped. ${cause} The player keeps trying.`
    : isWaiting ? `Waiting for the next segment. ${cause}` : "");
}

export const videoPlaying = () => playing?.video;

export function watchFrom(site) {
  byId("site").value = site;
  sessionStorage.setItem("site", site);
  answer(byId("site"), `The next segments are for a viewer at ${site}.`);
}

export function watchNext(name) {
  wanted = name;
}

export async function cutPath() {
  const whole = (segment) => segment.links.filter((link) => !isBroken(...link));
  const latest = [playing, ...segments.toReversed()].find((each) => each && whole(each).length);
  if (!latest) throw new Error("The latest segments crossed no link. Wait for one from a peer or the origin.");
  return setLink(whole(latest).at(-1), true, " Watch the next segments go round it.");
}

export async function killCache() {
  const latest = segments.findLast((each) => !isBroken(each.cache));
  if (!latest) throw new Error("No cache has served this player yet.");
  return `${await setCache(latest.cache, true)} It was serving this player, so watch another take over.`;
}

export function showPlayer() {
  const { sites, links } = state.network;
  if (setOptions(byId("site"), sites.map((site) => site.name))) {
    // A site at the edge, with no link from the origin, has the longest paths to show.
    const reach = (site) => Math.hypot(...site.place) - links.some((link) => isIngress(link) && link.between[1] === site.name);
    const furthest = sites.toSorted((a, b) => reach(b) - reach(a))[0];
    byId("site").value = (sites.find((site) => site.name === sessionStorage.getItem("site")) ?? furthest).name;
  }
  if (!isStarted) keepPlaying();
  isStarted = true;
  showTrouble();
}

video.ontimeupdate = showPosition;
byId("site").onchange = ({ target }) => watchFrom(target.value);
byId("rung").onchange = ({ target }) => sessionStorage.setItem("rung", target.value);
byId("cut-path").onclick = ({ target }) => act(target, cutPath);
byId("kill-cache").onclick = ({ target }) => act(target, killCache);
byId("mend").onclick = ({ target }) => act(target, mendAll);
