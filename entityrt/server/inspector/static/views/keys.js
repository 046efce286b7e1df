// A shortcut presses the control that carries its `data-key`, so it works exactly when that control is there.
// Of several, it is the last, which is the most particular.

import { h } from "../core/dom.js";
import { open } from "./dialogs.js";

const SHORTCUTS = [
  [["/"], "Filter the tree"],
  [["↑", "↓", "←", "→", "↵"], "Move in the tree, and open a row"],
  [["j", "k"], "Next or previous wake"],
  [["[", "]"], "Previous or next change to the collections"],
  [["l"], "Back to live"],
  [["1", "2", "3", "4"], "Output, wake, why, failures"],
  [["s"], "Send a message"],
  [["q"], "All open questions"],
  [["a"], "Go to the first open question on the page"],
  [["r"], "Replay the chosen wake, or else all"],
  [["o"], "Overview"],
  [["t"], "Light or dark"],
];

export const showShortcuts = () =>
  open({
    title: "Keyboard",
    body: h(
      "dl.shortcuts",
      SHORTCUTS.map(([keys, meaning]) => [
        h(
          "dt",
          keys.map((key) => h("kbd", key)),
        ),
        h("dd", meaning),
      ]),
    ),
  });

export function pressShortcut(event) {
  const isTyping = event.target.matches("textarea, select, input:not([type=range])");
  // Some layouts type brackets with AltGr, which Windows reports as Ctrl and Alt together.
  const isCommand = event.metaKey || (event.ctrlKey && !event.altKey);
  if (isTyping || isCommand || document.querySelector("dialog[open]")) return;
  const control = [...document.querySelectorAll("[data-key]")].findLast(({ dataset }) => dataset.key === event.key);
  if (!control) return;
  event.preventDefault();
  if (control.matches("input")) control.select();
  else control.click();
}
