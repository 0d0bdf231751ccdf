// Building elements. Text goes in as text nodes, never as markup.

export const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

// Only the whole is 100%.
export const percent = (share) =>
  `${share > 0 && share < 0.095 ? (100 * share).toFixed(1) : Math.round(100 * (share < 1 ? Math.min(share, 0.99) : share))}%`;

export function amount(value, unit) {
  const step = Math.max(0, Math.min(5, Math.floor(Math.log10(value || 1) / 3)));
  return `${Number((value / 1000 ** step).toPrecision(3))} ${["", ..."kMGTP"][step]}${unit}`;
}

// `shares` has a part of the whole width for each class.
export function bar(shares) {
  const pieces = Object.entries(shares).map(([kind, share]) => {
    const piece = html("i", { class: kind, title: `${kind} ${percent(share || 0)}` });
    piece.style.width = percent(Math.min(share || 0, 1));
    return piece;
  });
  return html("span", { class: "bar" }, ...pieces);
}

// An open list keeps its place and choice unless the options have changed.
export function setOptions(select, labels) {
  if (select.dataset.labels === JSON.stringify(labels)) return false;
  select.dataset.labels = JSON.stringify(labels);
  select.replaceChildren(...labels.map((label) => new Option(label, label)));
  return true;
}

export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1).replace(/([^.?!])$/, "$1.");

export const clock = (time_s, seconds = true) => new Date(1000 * time_s).toLocaleTimeString(
  [], { hour: "2-digit", minute: "2-digit", hourCycle: "h23", ...(seconds && { second: "2-digit" }) });

export const pairs = (figures) => Object.entries(figures).map(([name, value]) =>
  html("div", {}, html("dt", {}, name), html("dd", {}, value)));

// A screen reader announces a live region whenever its text is set.
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}
