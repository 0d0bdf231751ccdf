// The server's state as the page last saw it, and the requests that read or change it.

import { sentence, setText } from "./parts.js";

// `access` is "yes", "none" without a token, "wrong", or "off" if the server takes no token at all.
export const state = { status: null, network: null, history: null, access: null, failure: null };
export const changes = new EventTarget();

const ANSWER_SHOWN_MS = 20000;
const timers = new WeakMap();

// Every failure becomes a sentence.
export async function request(route, options = {}) {
  let response;
  try {
    response = await fetch(route, { signal: AbortSignal.timeout(15000), ...options });
    if (response.ok) return { headers: response.headers, body: await response.arrayBuffer() };
  } catch (error) {
    const isLate = error.name === "TimeoutError";
    throw new Error(isLate ? "The server takes too long to answer." : "The server cannot be reached. It may have been stopped.");
  }
  const said = await response.json().then((answer) => answer.error, () => null);
  const text = sentence(said ?? `the server answered with status ${response.status}`);
  throw Object.assign(new Error(text), { status: response.status });
}

export async function read(route, options) {
  const { body } = await request(route, options);
  try {
    return JSON.parse(new TextDecoder().decode(body));
  } catch {
    throw new Error("Something other than telcocdn has answered at this address.");
  }
}

export function post(route, body = {}) {
  const token = (sessionStorage.getItem("token") ?? "").replace(/[^ -~]/g, "?");
  const headers = { Authorization: `Bearer ${token}` };
  return read(route, { method: "POST", headers, body: JSON.stringify(body) });
}

export async function checkAccess() {
  const refusals = { 401: sessionStorage.getItem("token") ? "wrong" : "none", 403: "off" };
  state.access = await post("token").then(() => "yes", (error) => refusals[error.status] ?? null);
}

export function answer(control, text, isBad = false) {
  const place = control.closest(".card, #inspector, #tour, section").querySelector(".answer");
  setText(place, text);
  place.classList.toggle("bad", isBad);
  clearTimeout(timers.get(place));
  timers.set(place, setTimeout(() => setText(place, ""), ANSWER_SHOWN_MS));
}

// `work` makes the change, and returns the sentence that appears beside the control.
export async function act(control, work) {
  if (state.access && state.access !== "yes") {
    return answer(control, "This page is read-only. The note at its top says how to unlock it.", true);
  }
  if (state.failure) return answer(control, state.failure.message, true);
  try {
    const text = await work();
    // What earlier changes were told may no longer hold.
    for (const place of document.querySelectorAll(".answer")) setText(place, "");
    answer(control, text);
  } catch (error) {
    if (error.status === 401 || error.status === 403) await checkAccess();
    answer(control, error.message, true);
  }
  changes.dispatchEvent(new Event("change"));
}

export const isBroken = (...names) => state.network.demo?.broken.some((part) =>
  part.length === names.length && names.every((name) => part.includes(name))) ?? false;

// `otherwise` is added if every site can still reach the origin.
export async function setLink(between, broken, otherwise = "") {
  const { cut_off } = await post("demo/link", { between, broken });
  const sites = cut_off.length === state.network.sites.length ? "any site" : cut_off.join(", ");
  const outcome = cut_off.length ? ` No way is left from the origin to ${sites}.` : otherwise;
  return `The link ${between.join(" – ")} is ${broken ? "cut" : "mended"}.${outcome}`;
}

export async function setCache(site, broken) {
  await post("demo/cache", { site, broken });
  return `The cache at ${site} is ${broken ? "killed" : "starting again"}.`;
}

export async function mendAll() {
  const { broken } = state.network.demo;
  for (const part of broken) await (part.length === 2 ? setLink(part, false) : setCache(part[0], false));
  return broken.length ? "Everything is mended. The controller takes it back in a few seconds." : "Nothing is broken.";
}
