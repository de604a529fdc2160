// The page. The server holds all state and draws all HTML: this sends what the user does, and shows the answer.

import { drawCharts } from "./charts.js";
import { forget, refreshFields, showErrorLine } from "./fields.js";
import { morph } from "./morph.js";
import { Outdated, Problem, act, ask, call, complain, dismiss, place, seen, whileWorking } from "./server.js";
import { searchAtRest, slidersSent } from "./sliders.js";

const root = document.getElementById("window");
let queue = Promise.resolve();
let watching = false;
let refusedAt = -Infinity;
const otherTabs = new BroadcastChannel(place().key);

// Requests go in the order in which they were made, so that Next never overtakes the change before it.
function inTurn(words, task, slot) {
  const turn = queue.then(slidersSent).then(task);
  queue = whileWorking(words, () => turn).catch(async (error) => {
    if (error instanceof Outdated) await ask("view").then(show, complain);
    complain(error, error instanceof Outdated ? null : slot);
  });
  return queue;
}

// A click on Next or on a button first leaves the field that was being typed in. If that field is refused,
// the click is dropped: going on would use a value other than the one that the user sees.
function unlessJustRefused(task) {
  const clickedAt = performance.now();
  return () => {
    const refused = root.querySelector("[aria-invalid]");
    return refused && clickedAt - refusedAt < 700 ? refused.focus() : task();
  };
}

function show({ step, html }) {
  for (const refused of root.querySelectorAll("[aria-invalid]")) refused.form.reset();
  const [earlier, focused] = [root.querySelector("main").id, document.activeElement];
  if (step !== place().step) history.pushState(null, "", step);
  const before = seen();
  morph(root, html);
  if (before && before !== seen()) otherTabs.postMessage("changed");
  const main = root.querySelector("main");
  document.title = `${main.dataset.title} · hepidemic`;
  const arrived = earlier && earlier !== main.id;
  if (arrived) {
    scrollTo(0, 0);
    dismiss();
  }
  if (arrived || !focused.isConnected) {
    const again = !arrived && focused.id && document.getElementById(focused.id);
    (again || document.getElementById("heading")).focus({ preventScroll: true });
  }
  refreshFields();
  drawCharts();
  searchAtRest();
  watch();
}

function visit(step) {
  const task = async () => show(await ask("view", { query: step ? { step } : {} }));
  return inTurn("Loading", step ? unlessJustRefused(task) : task);
}

// While a job runs, only the progress strip is redrawn. When it ends, the page is.
async function watch() {
  if (watching || !root.querySelector("[data-watch]")) return;
  watching = true;
  try {
    for (;;) {
      await new Promise((resume) => setTimeout(resume, 300));
      const { html } = await ask("progress");
      const strip = root.querySelector("[data-watch]");
      if (!strip) break;
      if (!html) {
        visit();
        break;
      }
      morph(strip, html);
    }
  } catch (error) {
    complain(error);
  } finally {
    watching = false;
  }
}

function submit(form, action = form.dataset.do, body = fieldsOf(form)) {
  const field = form.querySelector("input:not([type=hidden]), select");
  const task = async () => {
    let answer;
    try {
      answer = await act(`do/${action}`, { body, query: form.dataset.then ? { step: form.dataset.then } : {} });
    } catch (error) {
      if ("atOnce" in form.dataset) {
        field.setAttribute("aria-invalid", "true");
        field.scrollIntoView({ block: "nearest" });
        refusedAt = performance.now();
      }
      throw error;
    }
    dismiss();
    if (answer.declined && !("atOnce" in form.dataset)) return; // what was typed stays
    forget(form);
    const untouched = JSON.stringify(fieldsOf(form)) === sent;
    show(answer);
    if (untouched) form.reset(); // to the values as the server understood them
    refreshFields();
    if (form.matches(".editor")) showErrorLine();
    if (body.key && action === "edit_scenario") document.querySelector("#scenario-form [name=title]").focus();
  };
  const sent = JSON.stringify(fieldsOf(form));
  return inTurn("Working", "atOnce" in form.dataset ? task : unlessJustRefused(task), form.querySelector(".says"));
}

// Ticked boxes of one name arrive as one line each.
function fieldsOf(form) {
  const data = new FormData(form);
  return Object.fromEntries([...data.keys()].map((name) => [name, data.getAll(name).join("\n")]));
}

function upload(files, purpose) {
  const limit = +document.body.dataset.uploadLimit;
  // A study comes before the files that it names.
  const order = (file) => (/study.*\.toml$/i.test(file.name) ? 0 : 1);
  for (const file of [...files].sort((a, b) => order(a) - order(b))) {
    const task = async () => {
      if (file.size > limit) throw new Problem(`${file.name} is larger than the limit of ${limit / 1e6} MB.`);
      show(await act("upload", { body: file, query: { name: file.name, purpose } }));
      dismiss();
      showErrorLine();
    };
    inTurn(`Reading ${file.name}`, task, ["data", "model"].includes(purpose) ? document.getElementById("upload-says") : null);
  }
}

async function download(kind) {
  await queue;
  const response = await call(`download/${kind}`);
  const name = decodeURIComponent(response.headers.get("Content-Disposition").split("''")[1]);
  const href = URL.createObjectURL(await response.blob());
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

document.addEventListener("submit", (event) => {
  if (event.target.method === "dialog") return;
  event.preventDefault();
  if (!("atOnce" in event.target.dataset)) submit(event.target); // the others have just sent their change
});

document.addEventListener("change", ({ target }) => {
  if (target.dataset.upload) {
    upload(target.files, target.dataset.upload);
    target.value = "";
  } else if (target.form && "atOnce" in target.form.dataset) {
    submit(target.form);
  }
});

document.addEventListener("click", (event) => {
  const target = event.target.closest("[data-step], [data-download], [data-instead], [data-dismiss], .skip");
  if (!target || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  const { download: kind, instead, fields } = target.dataset;
  if (kind) whileWorking("Preparing the download", () => download(kind)).catch(complain);
  else if (instead) submit(target.form, instead, JSON.parse(fields));
  else if (target.matches(".skip")) document.getElementById("heading").focus();
  else if ("step" in target.dataset) visit(target.getAttribute("href"));
  else dismiss();
});

document.addEventListener("keydown", ({ key }) => key === "Escape" && dismiss());
addEventListener("popstate", () => visit());

for (const name of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(name, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    document.body.classList.toggle("dragging", name === "dragover");
    if (name === "drop") upload(event.dataTransfer.files, event.target.closest("#people") ? "population" : "data");
  });
}

// Tabs on one study show its one state, which may also be edited in its folder.
async function catchUp() {
  await queue;
  const { outdated } = await ask("progress", { query: { seen: seen() } }).catch(() => ({}));
  if (outdated || document.querySelector("#studies:not(:has(.rename:not([hidden])))")) visit();
}

otherTabs.addEventListener("message", catchUp);
addEventListener("focus", catchUp);
visit();
