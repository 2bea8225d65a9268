// The chart of a claim's past, which is also the control that picks a moment.

import { $, element, formatBytes, formatTime } from "./common.js";

const columns = 160;
const [barTop, floor] = [18, 82];
const chart = $("chart");

let moments = [];
let place; // gives a time's share of the width
let cursor;
let index = 0;
let choose;

const percent = (share) => `${share * 100}%`;
const notable = (m) => m.unusual || m.snapshot;

function draw(tag, attributes, title, text) {
  const node = document.createElementNS(chart.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  if (text) node.append(text);
  if (title) node.appendChild(document.createElementNS(chart.namespaceURI, "title")).append(title);
  return chart.appendChild(node);
}

// combine adds the archive's moments that the node has not listed.
function combine(timeline) {
  const kept = new Set(timeline.moments.map((m) => m.checkpoint));
  const older = (timeline.archived ?? []).filter((a) => !kept.has(a.checkpoint)).map((a) => ({
    ...a, unlisted: true, writtenBytes: 0, unusual: Boolean(a.landmark),
    note: a.landmark ? `the last before: ${a.landmark}` : a.snapshot ? "a snapshot" : "",
  }));
  return [...timeline.moments, ...older].sort((a, b) => a.checkpoint - b.checkpoint);
}

// scale labels the axis, and gives place. It is logarithmic in age, so that the last minutes have room beside a month.
function scale(now) {
  const times = moments.map((m) => Date.parse(m.time));
  const end = Math.max(Date.parse(now), ...times);
  const span = Math.max(end - Math.min(...times), 1000);
  const knee = 600_000;
  $("start").textContent = formatTime(end - span);
  $("middle").textContent = formatTime(end - knee * Math.expm1(Math.log1p(span / knee) / 2));
  return (time) => 1 - Math.log1p((end - Date.parse(time)) / knee) / Math.log1p(span / knee);
}

function drawWrites() {
  const sums = Array(columns).fill(0);
  for (const m of moments) sums[Math.min(Math.floor(place(m.time) * columns), columns - 1)] += m.writtenBytes;
  const peak = Math.max(...sums);
  sums.forEach((sum, i) => {
    if (!sum) return;
    const height = Math.max(Math.sqrt(sum / peak) * (floor - barTop), 2);
    draw("rect", { class: "writes", x: percent(i / columns), width: percent(0.8 / columns), y: floor - height, height }, `${formatBytes(sum)} written`);
  });
}

// likeliest gives the last moment before the latest unusual loss that is not dwarfed by another, or else the newest.
function likeliest(kept) {
  const landmarks = kept.filter((m) => m.unusual);
  const size = (m, unit) => Math.max(...m.losses.map((loss) => loss[unit]));
  const counts = (m, unit) => 4 * size(m, unit) > Math.max(...landmarks.map((other) => size(other, unit)));
  return landmarks.findLast((m) => counts(m, "files") || counts(m, "bytes")) ?? kept.at(-1);
}

// showTimeline draws one, and gives the moment to start with.
export function showTimeline(timeline, onChoose) {
  choose = onChoose;
  moments = combine(timeline);
  place = scale(timeline.now);
  chart.replaceChildren();
  timeline.moments.forEach((m, i) => {
    if (!m.afterGap) return;
    const from = place(timeline.moments[i - 1].time);
    draw("rect", { class: "gap", x: percent(from), width: percent(Math.max(place(m.time) - from, 0.002)), y: barTop, height: floor - barTop }, "Some moments in here are no longer kept.");
  });
  draw("line", { class: "axis", x1: 0, x2: "100%", y1: floor, y2: floor });
  drawWrites();
  for (const a of timeline.archived ?? []) draw("circle", { class: "archived", cx: percent(place(a.time)), cy: floor + 8, r: 2.5 }, `${formatTime(a.time)}, in the archive`);
  for (const m of moments.filter((m) => m.note)) {
    const [kind, sign] = m.unusual ? ["loss", "▼"] : m.snapshot ? ["snapshot", "◆"] : ["routine", "▿"];
    draw("text", { class: kind, x: percent(place(m.time)), y: 12 }, `${formatTime(m.time)}: ${m.note}`, sign);
  }
  cursor = draw("line", { class: "cursor", y1: barTop - 2, y2: floor + 4 });
  chart.ariaValueMin = 0;
  chart.ariaValueMax = moments.length - 1;
  $("notable").replaceChildren(...moments.filter(notable).reverse().map((m) => element("li", {},
    element("button", { type: "button", className: m.unusual ? "loss" : "snapshot", value: m.checkpoint, onclick: () => choose(m) }, `${formatTime(m.time)} · ${m.note}`))));
  return likeliest(timeline.moments);
}

// known gives the timeline's own row for a checkpoint, if it has one.
export const known = (checkpoint) => moments.find((m) => m.checkpoint === checkpoint);

export function markMoment(moment) {
  index = Math.max(moments.findLastIndex((m) => m.checkpoint <= moment.checkpoint), 0);
  for (const end of ["x1", "x2"]) cursor.setAttribute(end, percent(Math.min(place(moment.time), 1) || 0));
  chart.ariaValueNow = index;
  chart.ariaValueText = `${formatTime(moment.time)} ${moment.note ?? ""}`;
  for (const button of $("notable").querySelectorAll("button")) button.ariaCurrent = String(Number(button.value) === moment.checkpoint);
}

chart.onclick = (event) => {
  const box = chart.getBoundingClientRect();
  // A loss or a snapshot wins over the plain moments right beside it.
  const distance = (m) => Math.abs(place(m.time) * box.width - (event.clientX - box.left)) - (notable(m) ? 6 : 0);
  choose(moments.reduce((best, m) => (distance(m) <= distance(best) ? m : best)));
};

chart.onkeydown = (event) => {
  const moment = {
    ArrowLeft: moments[index - 1], ArrowDown: moments[index - 1], ArrowRight: moments[index + 1], ArrowUp: moments[index + 1],
    Home: moments[0], End: moments.at(-1),
    PageDown: moments.slice(0, index).findLast(notable), PageUp: moments.slice(index + 1).find(notable),
  };
  if (!Object.hasOwn(moment, event.key) || event.altKey || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  if (moment[event.key]) choose(moment[event.key]);
};
