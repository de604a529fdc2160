// Calls to the server, and how their delays and failures are shown.

export const place = () => {
  const [, , key, step] = location.pathname.split("/");
  return { key, step };
};

export class Problem extends Error {
  // `html` comes from the server, which has escaped it.
  constructor(message, html) {
    super(message);
    this.html = html;
  }
}

export class Outdated extends Problem {} // the study was changed in another tab, or in its folder

// The version of the study that the page shows.
export const seen = () => document.getElementById("top")?.dataset.version ?? "";

class Question extends Error {} // its message is HTML from the server

export async function call(path, { body, query } = {}) {
  const { key, step } = place();
  const options = body ? { method: "POST", body: body instanceof Blob ? body : JSON.stringify(body) } : {};
  let response;
  try {
    response = await fetch(`/api/${key}/${path}?${new URLSearchParams({ step, ...query })}`, options);
  } catch {
    throw new Problem("The workbench does not answer. If it was stopped, start it again with hepidemic serve.");
  }
  if (response.ok) return response;
  const answer = await response.json().catch(() => ({}));
  if (answer.closed) location.reload();
  if (answer.outdated) throw new Outdated("", answer.problem);
  if (answer.question) throw new Question(answer.question);
  throw new Problem("The workbench refused this. Reload the page, and try again.", answer.problem);
}

export const ask = async (path, options) => (await call(path, options)).json();

// A change to the study. If it would drop work the user is asked first, and a refusal leaves the page as it was.
export async function act(path, { body, query }) {
  query = { ...query, seen: seen() };
  try {
    return await ask(path, { body, query: { ...query, ask: "" } });
  } catch (error) {
    if (!(error instanceof Question)) throw error;
    const dialog = document.getElementById("question");
    dialog.innerHTML = error.message;
    dialog.returnValue = "";
    dialog.showModal();
    await new Promise((closed) => dialog.addEventListener("close", closed, { once: true }));
    return dialog.returnValue === "yes" ? ask(path, { body, query }) : { ...(await ask("view")), declined: true };
  }
}

const toast = document.getElementById("toast");
const working = document.getElementById("working");

// Beside the field that caused it, or else at the foot of the window.
export function complain(error, slot) {
  if (!(error instanceof Problem)) console.error(error);
  const home = slot?.isConnected ? slot : toast.firstChild;
  toast.hidden = home === slot;
  if (error.html) {
    home.innerHTML = error.html;
  } else {
    const box = Object.assign(document.createElement("div"), { className: "problem", textContent: error.message });
    box.setAttribute("role", "alert");
    home.replaceChildren(box);
  }
}

export function dismiss() {
  toast.hidden = true;
}

let pending = 0;

export async function whileWorking(words, task) {
  pending += 1;
  working.textContent = words;
  working.hidden = false;
  try {
    return await task();
  } finally {
    working.hidden = --pending === 0;
  }
}
