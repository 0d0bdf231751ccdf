// The page's loop: it asks the server for its state every second, and shows that.

import { changes, checkAccess, read, state } from "./api.js";
import { drawCharts } from "./charts.js";
import { showContent } from "./content.js";
import { showInspector } from "./inspector.js";
import { drawMap } from "./map.js";
import { byId, html, setText } from "./parts.js";
import { showPlanners } from "./planners.js";
import { showPlayer } from "./player.js";
import { showFigures, showTables, showVerdict } from "./summary.js";
import { showTour } from "./tour.js";
import { SOURCES, TERMS } from "./words.js";

let asked = 0;

function explainTerms() {
  for (const word of document.querySelectorAll("[data-term]")) {
    const button = html("button", { class: "term", type: "button", "aria-expanded": false }, word.textContent);
    const meaning = html("span", { class: "definition", hidden: "" }, TERMS[word.dataset.term]);
    button.onclick = () => button.setAttribute("aria-expanded", !(meaning.hidden = !meaning.hidden));
    word.parentElement.append(meaning);
    word.replaceWith(button);
  }
  for (const key of document.querySelectorAll("[data-key]")) {
    key.append(...Object.entries(SOURCES).map(([kind, { name }]) => html("span", {}, html("i", { class: kind }), name)));
  }
}

function showAccess() {
  const { access, network } = state, isLocked = Boolean(access) && access !== "yes";
  const cure = access === "off" ? "The controller was started without TELCOCDN_TOKEN, and takes no changes until it is started with one."
    : network?.demo ? "To change things, open the address that “telcocdn demo --live” printed, or enter the token at its end."
      : "To change things, enter the TELCOCDN_TOKEN that the controller was started with.";
  setText(byId("read-only"), `${access === "wrong" ? "That token is wrong, so this" : "This"} page is read-only. ${cure}`);
  byId("access").hidden = !isLocked;
  byId("token-row").hidden = access === "off";
  document.body.classList.toggle("read-only", isLocked);
}

function showAll() {
  for (const part of document.querySelectorAll(".demo")) part.hidden = !state.network.demo;
  if (state.network.demo) showPlayer();
  for (const show of [showTour, showInspector, drawMap, showFigures, showPlanners, drawCharts, showContent, showTables]) show();
}

async function refresh() {
  const turn = ++asked, access = state.access ?? checkAccess();
  const [status, network, history] = await Promise.allSettled(["status", "network", "history"].map((route) => read(route)));
  await access;
  if (turn !== asked) return; // A later answer is on its way.
  const failure = state.failure = [status, network, history].find((each) => each.reason)?.reason;
  if (status.value) {
    state.status = status.value;
    showVerdict();
  } else {
    byId("health").className = "";
    setText(byId("health"), "Unknown");
    setText(byId("state"), "");
  }
  document.querySelector("main").hidden = Boolean(failure) && !state.network;
  if (!failure) {
    Object.assign(state, { network: network.value, history: history.value });
    showAll();
  }
  showAccess();
  document.body.classList.toggle("stale", Boolean(failure));
  byId("tour").hidden ||= !state.network;
  byId("problem").hidden = !failure;
  if (failure) setText(byId("problem"), `${failure.message} ${state.network ? "The figures below are old. " : ""}The page keeps trying.`);
}

function useToken(token) {
  sessionStorage.setItem("token", token.trim());
  state.access = null;
  return refresh();
}

// The token arrives after the #, which browsers do not send, and leaves the address bar at once.
function takeToken() {
  const given = new URLSearchParams(location.hash.slice(1)).get("token");
  if (!given) return;
  history.replaceState(null, "", location.pathname);
  useToken(given);
}

byId("access").onsubmit = (event) => {
  event.preventDefault();
  useToken(byId("token").value.replace(/^.*#token=/, "")); // The whole address will do.
};
changes.addEventListener("change", refresh);
window.onhashchange = takeToken;
window.onresize = () => state.network && showAll();
explainTerms();
takeToken();
for (;;) {
  await refresh();
  await new Promise((resume) => setTimeout(resume, document.hidden ? 5000 : 1000));
}
