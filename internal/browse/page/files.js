// One directory as it was at the chosen moment, a page at a time.

import { $, element, formatBytes, formatCount, formatTime, join, link, pane, say } from "./common.js";

const fill = pane("files", "files-failure");

let shown; // the arguments of the last showFiles
let page = { offset: 0, step: 0 };

function marks(row) {
  const words = { renamed: `renamed to ${row.to}`, added: row.from ? `renamed from ${row.from}` : "added" };
  const all = (row.kinds ?? []).map((kind) => element("span", { className: kind }, words[kind] ?? kind));
  if (row.inside) all.push(element("span", { className: all[0]?.className ?? "changed" }, `${formatCount(row.inside)} ${row.inside === 1 ? "change" : "changes"} inside`));
  return all.flatMap((mark, i) => (i ? [", ", mark] : [mark]));
}

function tableRow(row, dir, open) {
  const path = join(dir, row.name);
  const suffix = { directory: "/", symlink: row.target ? ` → ${row.target}` : "" }[row.type] ?? "";
  const tr = element("tr", { className: row.later ? "later" : "" },
    element("td", {}, link(row.name + suffix, () => open({ path, type: row.type, later: row.later }))),
    element("td", {}, ...marks(row)),
    element("td", { className: "number" }, row.type === "file" ? formatBytes(row.size) : ""),
    element("td", {}, row.later ? "" : formatTime(row.modified)));
  tr.dataset.path = path;
  return tr;
}

function showTrail(dir, open) {
  const names = dir ? dir.split("/") : [];
  const step = (text, depth) => link(text, () => open({ path: names.slice(0, depth).join("/"), type: "directory" }));
  $("trail").replaceChildren(step("All files", 0), ...names.flatMap((name, i) => [" / ", step(name, i + 1)]));
}

function clear() {
  $("rows").replaceChildren();
  $("range").textContent = "";
  $("pager").hidden = true;
  say("no-files");
  say("files-note");
}

function load(offset) {
  const { query, dir, open } = shown;
  const filter = $("filter").value;
  const changed = $("changed").checked;
  return fill(async (ask) => {
    page = await ask("files", { ...query, path: dir, filter, changed, offset });
    const focused = $("rows").contains(document.activeElement) || shown.takeFocus;
    shown.takeFocus = false;
    $("rows").replaceChildren(...page.rows.map((row) => tableRow(row, dir, open)));
    $("rows").closest(".scroll").scrollTop = 0;
    markSelected(shown.selected);
    say("no-files", page.total ? "" : filter || changed ? "Nothing here matches." : "This directory was empty.");
    say("files-note", page.unmarked ? `Changes are not marked: ${page.unmarked}` : page.moved && `This directory is now ${page.moved}.`);
    $("range").textContent = page.total ? `${formatCount(page.offset + 1)} to ${formatCount(page.offset + page.rows.length)} of ${formatCount(page.total)}` : "";
    $("pager").hidden = page.total <= page.step;
    $("previous").disabled = page.offset === 0;
    $("next").disabled = page.offset + page.step >= page.total;
    if (focused || document.activeElement.disabled) ($("rows").querySelector("button") ?? $("trail").lastChild).focus({ preventScroll: true });
  }, clear);
}

// showFiles lists dir. Open gets what the user picks.
export function showFiles(query, dir, open) {
  if (shown?.dir !== dir) $("filter").value = "";
  shown = { query, dir, open, takeFocus: $("trail").contains(document.activeElement) };
  showTrail(dir, open);
  load(0);
}

export function markSelected(path) {
  shown.selected = path;
  // One stop for the Tab key, from which the arrow keys go on.
  const rows = [...$("rows").children];
  const stop = rows.find((tr) => tr.dataset.path === path) ?? rows[0];
  for (const tr of rows) {
    tr.ariaCurrent = String(tr.dataset.path === path);
    tr.querySelector("button").tabIndex = tr === stop ? 0 : -1;
  }
}

$("filter").oninput = $("changed").onchange = () => load(0);
$("previous").onclick = () => load(page.offset - page.step);
$("next").onclick = () => load(page.offset + page.step);

$("rows").onkeydown = (event) => {
  const row = event.target.closest("tr");
  const rows = { ArrowUp: row.previousSibling, ArrowDown: row.nextSibling, Home: $("rows").firstChild, End: $("rows").lastChild };
  if (event.key === "Backspace") {
    shown.open({ path: shown.dir.split("/").slice(0, -1).join("/"), type: "directory" });
  } else if (Object.hasOwn(rows, event.key)) {
    rows[event.key]?.querySelector("button").focus();
  } else {
    return;
  }
  event.preventDefault();
};
