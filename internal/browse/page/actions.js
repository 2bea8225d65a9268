// The dialog that asks before an undo or a restore, and shows the outcome.

import { $, ask, pane, say } from "./common.js";

const fillCommand = pane("dialog-command", "dialog-failure");

const kinds = {
  undo: {
    button: "Put back",
    help: "What is missing comes back while programs keep running. Nothing is removed, and you can take it back. Do not do this to a running database's files: restore a copy.",
    fields: () => ({ overwrite: $("overwrite").checked }),
  },
  restore: {
    button: "Restore",
    help: "This makes a new volume with all the files of that moment. The present one is not touched.",
    fields: () => ({ name: $("name").value.trim() }),
  },
};

let asked;

function showCommand() {
  const { kind, query } = asked;
  fillCommand(async (ask) => {
    $("dialog-command").textContent = (await ask("commands", { ...query, ...kinds[kind].fields() }))[kind];
  });
}

function setRunning(running) {
  $("dialog").ariaBusy = String(running);
  for (const control of $("dialog-form").elements) control.disabled = running;
  $("dialog").oncancel = running ? (event) => event.preventDefault() : null;
}

// offer opens the dialog. Done is called after each attempt, since even a failed one may have changed something.
export function offer(kind, title, query, done) {
  asked = { kind, query, done };
  $("dialog-form").reset();
  $("dialog-title").textContent = title;
  $("dialog-help").textContent = kinds[kind].help;
  $("confirm").textContent = kinds[kind].button;
  $("confirm").hidden = false;
  $("ask-overwrite").hidden = kind !== "undo";
  $("ask-name").hidden = kind !== "restore";
  $("name").required = kind === "restore";
  say("outcome");
  showCommand();
  $("dialog").showModal();
}

$("overwrite").onchange = $("name").oninput = () => {
  $("confirm").hidden = false;
  showCommand();
};
$("close").onclick = () => $("dialog").close();

$("dialog-form").onsubmit = async (event) => {
  event.preventDefault();
  const { kind, query, done } = asked;
  setRunning(true);
  say("dialog-failure");
  say("outcome", "Working…");
  try {
    say("outcome", (await ask(kind, { ...query, ...kinds[kind].fields() }, { method: "POST" })).text);
    $("confirm").hidden = true;
  } catch (error) {
    say("outcome");
    say("dialog-failure", error.message);
  }
  setRunning(false);
  $("close").focus();
  done();
};
