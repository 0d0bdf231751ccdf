// The lines under the map, about the site or the link that is chosen.

import { act, isBroken, post, setCache, setLink, state } from "./api.js";
import { drawMap, isDead, isIngress, isMeasured, isOut, linkName, map, utilization } from "./map.js";
import { amount, byId, html, percent, setOptions, setText, sum } from "./parts.js";
import { watchFrom } from "./player.js";
import { SOURCES } from "./words.js";

const chosenSite = () => state.network.sites[map.chosen];
const chosenLink = () => map.chosen === null ? undefined : state.network.links[map.chosen - state.network.sites.length];

function aboutSite(site) {
  if (!site.has_cache) return "has no cache. Its viewers use the nearest other.";
  if (isDead(site)) return "is out of service. Its viewers use the nearest other cache.";
  if (site.drained) return "is drained: it works, but gets no viewers and no copies.";
  const total = sum(Object.values(site.bps_by_source));
  const shares = Object.entries(site.bps_by_source).filter(([, bps]) => bps).map(([source, bps]) =>
    `${percent(bps / total)} ${source === "transcoded" ? "" : "from "}${SOURCES[source].name}`);
  const sends = total ? `sends its viewers ${amount(total, "bps")}: ${shares.join(", ")}` : "has no viewers now";
  return `holds ${amount(site.stored_bytes, "B")} of ${amount(site.storage_bytes, "B")}, and ${sends}.`;
}

function aboutLink(link) {
  const kind = `${isIngress(link) ? "leads in from the origin" : "joins two sites"} at ${amount(link.capacity_bps, "bps")}`;
  const load = isMeasured(link) ? `is ${percent(utilization(link))} full` : "no switch of ours measures it";
  const fault = isBroken(...link.between) ? "is cut" : `is ${link.state}`;
  return `${kind}, and ${isOut(link) ? fault : load}.`;
}

export function showInspector() {
  const { sites, links, demo } = state.network, site = chosenSite(), link = chosenLink();
  const names = [...sites.map(({ name }) => `Site ${name}`), ...links.map((each) => `Link ${linkName(each)}`)];
  if (setOptions(byId("part"), ["Choose a site or a link", ...names])) map.chosen = null;
  byId("part").selectedIndex = (map.chosen ?? -1) + 1;
  byId("about").replaceChildren(...(
    site ? [html("b", {}, site.name), ` ${aboutSite(site)}`]
      : link ? [html("b", {}, linkName(link)), ` ${aboutLink(link)}`]
        : ["Each dot is a site, and each line a link. Choose one on the map."]));
  byId("watch-here").hidden = !(demo && site);
  byId("break").hidden = !(demo && (site || link));
  byId("drain").hidden = !site?.has_cache;
  if (site) setText(byId("break"), isBroken(site.name) ? "Start this cache" : "Kill this cache");
  if (site) setText(byId("drain"), site.drained ? "Undrain" : "Drain");
  if (link) setText(byId("break"), isBroken(...link.between) ? "Mend this link" : "Cut this link");
}

map.onChoose = (number) => {
  map.chosen = number;
  setText(byId("inspector").querySelector(".answer"), "");
  drawMap();
  showInspector();
};
byId("part").onchange = ({ target }) => map.onChoose(target.selectedIndex ? target.selectedIndex - 1 : null);
byId("watch-here").onclick = () => watchFrom(chosenSite().name);
byId("break").onclick = ({ target }) => act(target, () => {
  const site = chosenSite(), link = chosenLink();
  return site ? setCache(site.name, !isBroken(site.name)) : setLink(link.between, !isBroken(...link.between));
});
byId("drain").onclick = ({ target }) => act(target, async () => {
  const { name, drained } = chosenSite();
  await post("drain", { site: name, drained: !drained });
  return drained ? `${name} is back in service.` : `${name} is drained. Its viewers move to other caches.`;
});
