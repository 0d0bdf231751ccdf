// The tour: a few steps, each about one part of the page, and most with a button that does the step.

import { act, mendAll, state } from "./api.js";
import { startCrowd } from "./content.js";
import { byId, setText } from "./parts.js";
import { usePlanner } from "./planners.js";
import { cutPath, killCache } from "./player.js";

const DEMO = [
  ["watch", "Watch a video cross the network", "Each block under the player is a second of video. Its colour says where it came from, and its path lights up on the map."],
  ["watch", "Cut the path", "Cut a link that the video is using. The switches go round it at once, and the controller then plans again.", "Cut it", cutPath],
  ["watch", "Kill the cache", "Now kill the cache that serves you. The player moves to the nearest other, and the picture carries on.", "Kill it", killCache],
  ["network", "Mend the network", "The verdict at the top of the page is now Degraded, and the lines under the map say why. Put it right.", "Mend all", mendAll],
  ["planners", "Try another planner", "Under cad each site stores its own favourites, so sites hold much the same videos. Give it a minute, and compare.", "Use cad", () => usePlanner("cad")],
  ["content", "Send a crowd", "Choose a video that few sites hold, and send a crowd to it. The origin’s share shows whether the plan was ready.", "Send it", startCrowd],
  ["traffic", "Go back to joint", "The charts mark all that you did. Under joint, caches follow a crowd without waiting for a new plan.", "Use joint", () => usePlanner("joint")],
];
const DEPLOYMENT = [
  ["network", "Your network", "The verdict at the top says whether viewers are served well. Choose a site or a link on the map to see how it does."],
  ["planners", "Compare planners", "A planner is measured while it is in force. Using another one changes this deployment. Roll back names the plan to which it returns."],
  ["traffic", "Follow the traffic", "The charts cover the last ten minutes, and mark each plan and fault."],
  ["content", "Find a video", "See which sites hold each bitrate of a video, and why other bytes still come from the origin."],
];

// -1 once the tour is closed
let step = Number(sessionStorage.getItem("tour") ?? 0);

export function showTour() {
  const steps = state.network.demo ? DEMO : DEPLOYMENT;
  const [part, title, text, label, work] = steps[step] ?? [];
  byId("tour").hidden = !part;
  byId("tour-open").hidden = Boolean(part);
  for (const section of document.querySelectorAll("section")) section.classList.toggle("toured", section.id === part);
  if (!part) return null;
  setText(byId("tour-title"), `${step + 1} of ${steps.length}: ${title}`);
  setText(byId("tour-text"), text);
  setText(byId("tour-act"), label ?? "");
  setText(byId("tour-next"), step + 1 < steps.length ? "Next" : "Finish");
  byId("tour-act").hidden = !label;
  byId("tour-act").onclick = ({ target }) => act(target, work);
  byId("tour-back").setAttribute("aria-disabled", !step);
  return byId(part);
}

function go(to) {
  const left = document.querySelector(".toured");
  sessionStorage.setItem("tour", step = to);
  setText(byId("tour").querySelector(".answer"), "");
  const part = showTour(), tour = byId("tour"), focused = document.activeElement;
  if (!part) return Object.assign(left, { tabIndex: -1 }).focus({ preventScroll: true });
  // Where the tour cannot stay at the top of the screen, it goes to the part that it is about.
  if (getComputedStyle(tour).position === "sticky") {
    return ["watch", "network"].includes(part.id) ? scrollTo(0, 0) : part.scrollIntoView({ block: "nearest" });
  }
  part.before(tour);
  tour.scrollIntoView();
  focused.focus({ preventScroll: true });
}

matchMedia("(min-width: 60rem)").onchange = () => document.querySelector("main").before(byId("tour"));
byId("tour-next").onclick = () => go(step + 1);
byId("tour-back").onclick = () => go(Math.max(0, step - 1));
byId("tour-close").onclick = () => go(-1);
byId("tour-open").onclick = () => { go(0); byId("tour-next").focus(); };
