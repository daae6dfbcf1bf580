// Fields that show a live value until the operator takes them, and the sending of changes.

import { Refused, ask } from "./api.js";
import { clock } from "./format.js";

// Anything but a plain number goes as text, for the server to accept ("2min") or explain.
export function typed(input) {
  const text = input.value.trim();
  const plain = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i.test(text);
  return plain && Number.isFinite(Number(text)) ? Number(text) : text;
}

export class Field {
  constructor(input) {
    this.input = input;
    this.live = "";
    input.addEventListener("input", () => input.classList.add("edited"));
    input.addEventListener("keydown", (event) => event.key === "Escape" && this.release());
  }

  get edited() { return this.input.classList.contains("edited"); }
  get value() { return typed(this.input); }

  show(text) {
    this.live = text;
    if (!this.edited && document.activeElement !== this.input) this.input.value = text;
  }

  release() {
    this.input.classList.remove("edited");
    this.input.blur();
    this.input.value = this.live;
  }
}

export function onSubmit(form, action) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    action();
  });
}

// A browser ignores Enter in a form whose button is disabled, which would pass for a sent change.
export function onChange(form, answer, action) {
  onSubmit(form, action);
  form.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || !form.querySelector("button").disabled) return;
    say(answer, "Not sent: a change needs the token and live data.", true);
  });
}

export function say(answer, text, refused = false) {
  answer.textContent = text;
  answer.classList.toggle("refused", refused);
}

const latest = new WeakMap();

// Clears `answer`, and keeps a reply that is still on its way out of it.
export function forget(answer) {
  latest.delete(answer);
  say(answer, "");
}

// Resolves to whether the change was made and its loop is still the one on show.
export async function send(path, body, answer, done) {
  latest.set(answer, body);
  say(answer, "Sending…");
  let failure = "";
  try {
    await ask(path, body);
  } catch (error) {
    failure = error instanceof Refused && error.status !== 504
      ? `Refused: ${error.message}`
      : "No answer. The change may or may not have been made.";
  }
  if (latest.get(answer) !== body) return false;
  say(answer, failure || `${done} at ${clock(Date.now() / 1000)}.`, Boolean(failure));
  return !failure;
}
