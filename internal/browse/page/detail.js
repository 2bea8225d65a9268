// The selected file or directory: its contents, its versions and its commands.

import { $, element, formatBytes, formatTime, link, pane, say, url } from "./common.js";

const fill = pane("detail", "detail-failure");

let shown; // the arguments of the last showDetail
let wanted = "preview";

function clear() {
  $("text").hidden = $("versions").hidden = true;
  say("detail-note");
}

function diffLine(line, i) {
  const className = i < 2 || line.startsWith("@@") ? "quiet" : { "+": "added", "-": "removed" }[line[0]] ?? "";
  return element("span", { className }, `${line}\n`);
}

function showText({ text, note }, isDiff) {
  say("detail-note", note);
  const lines = document.createDocumentFragment();
  for (const part of isDiff ? text.trimEnd().split("\n").map(diffLine) : [text]) lines.append(part);
  $("text").replaceChildren(lines);
  $("text").hidden = !text;
}

function versionRow(version) {
  // A directory's files are whole in its last state, and a file is the same in all.
  const moment = version.last ?? version;
  const what = version.type === "file" ? formatBytes(version.size) : version.type;
  const row = version.gone
    ? element("li", {}, formatTime(version.time), element("span", { className: "removed" }, " gone"))
    : element("li", {}, link(formatTime(version.time), () => shown.choose(moment, version.type)), ` ${what}`);
  row.ariaCurrent = String(!version.gone && version.checkpoint <= shown.checkpoint && shown.checkpoint <= moment.checkpoint);
  return row;
}

function load() {
  const { query, file } = shown;
  const parameters = { ...query, path: file.path };
  const readable = file.type === "file" && !file.later;
  const tab = readable ? wanted : "versions";
  for (const button of $("tabs").children) {
    button.hidden = !readable && button.dataset.tab !== "versions";
    button.ariaPressed = String(button.dataset.tab === tab);
  }
  $("tabs").hidden = !file.path;
  $("actions").hidden = Boolean(file.later);
  $("selected").textContent = file.path || "All files";
  $("download").href = url("download", { ...parameters, tar: !readable });
  if ($("versions").contains(document.activeElement)) $("selected").focus();
  clear();
  fill(async (ask) => {
    const commands = await ask("commands", parameters);
    $("download-command").textContent = commands.download;
    $("undo-command").textContent = commands.undo;
    if (!file.path) {
      say("detail-note", "Pick a file to see its contents, how it has changed, and its other versions.");
    } else if (tab === "versions") {
      $("versions").replaceChildren(...(await ask("versions", parameters)).reverse().map(versionRow));
      $("versions").hidden = false;
      say("detail-note", file.later && "It did not exist yet at this moment.");
    } else {
      showText(await ask(tab, parameters), tab === "compare");
    }
  }, clear);
}

// showDetail takes choose, which gets the moment and the type of a version that the user picks.
export function showDetail(query, checkpoint, file, choose) {
  shown = { query, checkpoint, file, choose };
  load();
}

for (const button of $("tabs").children) {
  button.onclick = () => {
    wanted = button.dataset.tab;
    load();
  };
}
