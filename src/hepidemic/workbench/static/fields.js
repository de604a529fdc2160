// Line numbers for the editors, filters for long lists, and typed text that outlives a reload.

import { place } from "./server.js";

const storageKey = (field) => `${place().key}/${field.id}`;
const servedText = (field) => field.defaultValue ?? "";

function number(code) {
  const [gutter, text] = code.children;
  const [count, line] = [text.value.split("\n").length, +code.dataset.line];
  if (gutter.state !== `${count}/${line}`) {
    gutter.state = `${count}/${line}`;
    const numbers = (from, to) => Array.from({ length: Math.max(to - from, 0) }, (_, i) => `${from + i + 1}\n`).join("");
    const mark = Object.assign(document.createElement("mark"), { textContent: `${line}\n` });
    gutter.replaceChildren(...(line ? [numbers(0, line - 1), mark, numbers(line, count)] : [numbers(0, count)]), "\n\n");
    text.style.setProperty("--error-line", line || -9);
  }
  gutter.scrollTop = text.scrollTop;
}

function goToLine(code, line) {
  const text = code.querySelector("textarea");
  const lines = text.value.split("\n");
  const start = lines.slice(0, line - 1).reduce((sum, each) => sum + each.length + 1, 0);
  text.focus({ preventScroll: true });
  text.setSelectionRange(start, start);
  text.scrollTop = (line - 6) * parseFloat(getComputedStyle(text).lineHeight);
  code.closest("form").scrollIntoView({ block: "nearest" });
}

export function showErrorLine() {
  const code = document.querySelector('.code:not([data-line=""])');
  if (code) goToLine(code, +code.dataset.line);
}

function filter(field) {
  const words = field.value.toLowerCase().trim();
  for (const row of document.querySelectorAll(field.dataset.filter)) {
    row.hidden = !row.querySelector("th, label").textContent.toLowerCase().includes(words);
  }
}

// An editor's text is sent with the text that the typing began from, so that the server keeps the changes made since.
const baseOf = (field) => field.form?.querySelector("[name=base]");

// Typed text is kept with what it was typed over. A field's holds while the server still sends that, and an editor's
// while it shows the same file.
const typedOver = (field) => (baseOf(field) ? field.getAttribute("aria-label") : servedText(field));

export function refreshFields() {
  for (const field of document.querySelectorAll("[data-keep]")) {
    const kept = JSON.parse(sessionStorage.getItem(storageKey(field)));
    if (kept?.over !== typedOver(field)) continue;
    if (baseOf(field)) {
      baseOf(field).value = kept.base;
      field.form.querySelector("[role=status]").textContent = "What you typed is not applied yet.";
    }
    if (field.value === kept.text) continue;
    field.value = kept.text;
    field.closest("details")?.setAttribute("open", "");
  }
  for (const code of document.querySelectorAll(".code")) {
    code.firstChild.state = null;
    number(code);
  }
  document.querySelectorAll("[data-filter]").forEach(filter);
}

export function forget(form) {
  for (const field of form.querySelectorAll("[data-keep]")) sessionStorage.removeItem(storageKey(field));
}

document.addEventListener("input", ({ target }) => {
  if (target.matches("[data-filter]")) filter(target);
  if (target.matches(".code textarea")) number(target.parentElement);
  if (target.matches("[data-keep]")) {
    const kept = { text: target.value, over: typedOver(target), base: baseOf(target)?.value };
    if (target.value === servedText(target)) sessionStorage.removeItem(storageKey(target));
    else sessionStorage.setItem(storageKey(target), JSON.stringify(kept));
  }
});
document.addEventListener("scroll", ({ target }) => target.matches?.(".code textarea") && number(target.parentElement), true);
document.addEventListener("click", ({ target }) => {
  const revealed = document.getElementById(target.dataset.reveal ?? "");
  if (revealed && !revealed.toggleAttribute("hidden")) {
    revealed.querySelector("input:not([type=hidden])").select();
    revealed.scrollIntoView({ block: "nearest" });
  }
  const line = target.dataset.goToLine;
  if (line) goToLine(target.closest("form").querySelector(".code"), +line);
});
document.addEventListener("keydown", (event) => {
  const applies = event.key === "Enter" && (event.ctrlKey || event.metaKey);
  if (applies && event.target.matches("textarea")) event.target.form.requestSubmit();
});
