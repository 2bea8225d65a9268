// What all parts of the page share. Strings enter the page only as text nodes.

export const $ = (id) => document.getElementById(id);

export function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

export const link = (text, onclick) => element("button", { type: "button", className: "link", onclick }, text);

// say shows a message, or hides its place if there is none.
export function say(id, text) {
  $(id).textContent = text ?? "";
  $(id).hidden = !text;
}

export const url = (route, parameters) => `${route}?${new URLSearchParams(Object.entries(parameters).filter(([, value]) => value))}`;

export async function ask(route, parameters, options) {
  let reply;
  try {
    reply = await fetch(url(route, parameters), options);
  } catch {
    throw new Error("The command that serves this page does not answer. Start it again, and open its new address.");
  }
  if (!reply.ok) throw new Error((await reply.text()).trim());
  return reply.json();
}

// pane gives a function that fills one part of the page. Each call abandons the one before, so a slow reply never overwrites a newer one.
export function pane(id, failureID) {
  let current;
  return async (fill, clear) => {
    current?.abort();
    const { signal } = (current = new AbortController());
    $(id).ariaBusy = "true";
    try {
      await fill(async (route, parameters) => {
        const reply = await ask(route, parameters, { signal });
        signal.throwIfAborted();
        return reply;
      });
      if (!signal.aborted) say(failureID);
    } catch (error) {
      if (signal.aborted) return;
      clear?.();
      say(failureID, error.message);
    }
    if (!signal.aborted) $(id).ariaBusy = "false";
  };
}

export function formatBytes(n) {
  if (n < 1024) return n === 1 ? "1 byte" : `${n} bytes`;
  const power = Math.min(Math.floor(Math.log2(n) / 10), 5);
  return `${Number((n / 1024 ** power).toFixed(1))} ${"KMGTP"[power - 1]}iB`;
}

// formatTime gives local time, as the commands do.
export function formatTime(time) {
  const t = new Date(time);
  const two = (n) => String(n).padStart(2, "0");
  return `${t.getFullYear()}-${two(t.getMonth() + 1)}-${two(t.getDate())} ${two(t.getHours())}:${two(t.getMinutes())}:${two(t.getSeconds())}`;
}

export const formatCount = (n) => n.toLocaleString("en");

export const join = (dir, name) => (dir ? `${dir}/${name}` : name);
