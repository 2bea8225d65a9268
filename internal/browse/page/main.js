// The page's state: a claim, a moment, a directory and the selected file.

import { offer } from "./actions.js";
import { $, element, formatTime, pane, say } from "./common.js";
import { showDetail } from "./detail.js";
import { markSelected, showFiles } from "./files.js";
import { known, markMoment, showTimeline } from "./timeline.js";

const fillClaim = pane("claim", "failure");
const fillMoment = pane("past", "past-failure");
const root = { path: "", type: "directory" };

let state;

const query = () => ({ claim: state.claim, volume: state.volume, view: state.view, at: `cp:${state.moment.checkpoint}` });

function select(file) {
  state.file = file;
  markSelected(file.path);
  showDetail(query(), state.moment.checkpoint, file, (moment, type) => {
    state.file = { path: file.path, type };
    choose(moment);
  });
}

function open(file) {
  if (file.type === "directory" && !file.later) showFiles(query(), (state.dir = file.path), open);
  select(file);
}

function choose(point, words = ".") {
  const moment = known(point.checkpoint) ?? point;
  // Whether a file exists yet is known only for the moment at which it was picked.
  if (state.file.later) state.file = { path: state.dir, type: "directory" };
  state.moment = moment;
  state.view = crypto.randomUUID();
  markMoment(moment);
  $("chosen").replaceChildren("At ", element("b", {}, formatTime(moment.time)), ` (cp:${moment.checkpoint})${moment.note ? `, ${moment.note}` : ""}${words}`);
  $("panes").hidden = Boolean(moment.unlisted);
  $("only-archived").hidden = true;
  fillMoment(async (ask) => {
    // A long timeline lists only some of the node's moments.
    const onNode = !moment.unlisted || (await ask("kept", query()));
    $("panes").hidden = !onNode;
    $("only-archived").hidden = onNode;
    if (!onNode) return;
    showFiles(query(), state.dir, open);
    select(state.file);
  });
}

// load reads the claims and the chosen one's past. It keeps the user's place unless the volume is another.
function load() {
  fillClaim(async (ask) => {
    const previous = $("claims").value;
    const claims = (await ask("claims", {})) ?? [];
    $("claims").replaceChildren(...claims.map((name) => element("option", { value: name, selected: name === previous }, name)));
    $("claims").hidden = !claims.length;
    $("nothing").hidden = claims.length > 0;
    const claim = $("claims").value;
    if (state?.claim !== claim) clear();
    if (!claim) return;
    document.title = `${claim} · nilfs`;
    const timeline = await ask("timeline", { claim });
    if (state?.volume !== timeline.volume) state = { claim, volume: timeline.volume, dir: "", file: root };
    $("summary").textContent = timeline.summary;
    $("warnings").replaceChildren(...(timeline.warnings ?? []).map((warning) => element("li", {}, warning)));
    $("claim").hidden = false;
    const first = showTimeline(timeline, choose);
    choose(state.moment ?? first);
  }, clear);
}

function clear() {
  state = undefined;
  $("claim").hidden = true;
  $("summary").textContent = "";
}

$("go").onsubmit = (event) => {
  event.preventDefault();
  fillMoment(async (ask) => {
    const found = await ask("resolve", { claim: state.claim, volume: state.volume, at: $("when").value.trim() });
    choose(found, found.words);
  });
};
$("claims").onchange = $("refresh").onclick = load;
$("undo").onclick = () => offer("undo", `Put back ${state.file.path || "all files"} from ${formatTime(state.moment.time)}`, { ...query(), path: state.file.path }, load);
$("restore").onclick = () => offer("restore", `Restore ${state.claim} as it was at ${formatTime(state.moment.time)}`, query(), load);

load();
