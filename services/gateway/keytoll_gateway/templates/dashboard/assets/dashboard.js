// What the pages do, each as its data- attributes ask.
import { call, change, clearError, fill, Refusal, showStep, whileBusy } from "./forms.js";

const SECTIONS = ["keys", "usage", "credits", "billing", "portal", "activity", "account"];
const NOTICE_MS = 6000;
const DAY_MS = 86_400_000;
const pageLoaded = Date.now();

// A browser may forbid storage. What is kept there is only a convenience.
function keep(storage, name, value) {
  try {
    window[storage].setItem(`keytoll.${name}`, value);
  } catch {}
}

function take(storage, name) {
  try {
    const value = window[storage].getItem(`keytoll.${name}`);
    window[storage].removeItem(`keytoll.${name}`);
    return value;
  } catch {
    return null;
  }
}

let noticeTimer;
function notify(words) {
  const notice = document.getElementById("notice");
  notice.textContent = words;
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => (notice.textContent = ""), NOTICE_MS);
}

function reload(words) {
  if (words) keep("sessionStorage", "notice", words);
  history.replaceState(null, "", location.pathname);
  location.reload();
}

// Leaves the form busy until the next page is there.
const leaving = () => new Promise(() => {});

const afterwards = {
  reload(answer, form, fields, button) {
    reload(button?.dataset.notice ?? form.dataset.notice ?? answer.message);
    return leaving();
  },
  leave(answer, form) {
    // Back would return to a page that leaves again by itself.
    location["automatic" in form.dataset ? "replace" : "assign"](answer.url ?? answer.checkout_url);
    return leaving();
  },
  sent: (answer, form, fields) => showStep("sent", fields),
  linkSent(answer, form, fields) {
    if ("wanted" in form.dataset) keep("localStorage", "wanted", form.dataset.wanted);
    showStep("sent", fields);
  },
  signedIn(answer) {
    const wanted = take("localStorage", "wanted");
    const section = answer.destination === "portal" ? "portal" : wanted;
    location.replace(SECTIONS.includes(section) ? `/dashboard/${section}` : "/dashboard");
    return leaving();
  },
  signedOut(answer, form) {
    keep("sessionStorage", "notice", form.dataset.notice ?? "You are signed out.");
    location.replace("/dashboard/sign-in");
    return leaving();
  },
  showKey(answer, form) {
    const dialog = document.getElementById("issued");
    form.closest("dialog").close();
    fill(dialog, { api_key: answer.api_key });
    dialog.addEventListener("close", () => reload(form.dataset.notice));
    dialog.showModal();
  },
};

const readers = {
  number: Number,
  units: (amount, field) => Math.round(amount / field.dataset.unitValue),
  list: (text) => text.split(/[\s,]+/).filter(Boolean),
  // From a fixed moment, so that a retry is the same request.
  daysAhead: (days) => new Date(pageLoaded + days * DAY_MS).toISOString(),
};

function fieldsOf(form, button) {
  const fields = button?.name ? { [button.name]: button.value } : {};
  for (const [name, text] of new FormData(form)) {
    const field = form.querySelector(`[name="${name}"]`);
    const read = readers[field.dataset.as] ?? String;
    fields[name] = text.trim() ? read(text.trim(), field) : null;
  }
  return fields;
}

function linkRefused(fields) {
  document.getElementById("address").hidden = false;
  document.getElementById("known")?.remove();
  showStep("spent", { email: fields.email });
}

async function submit(form, button) {
  const fields = fieldsOf(form, button);
  const [method, pattern] = form.dataset.request.split(" ");
  const path = pattern.replace(/{(\w+)}/, (_, name) => encodeURIComponent(fields[name]));
  let answer;
  try {
    const body = "null" in form.dataset ? null : fields;
    answer = await change(method, path, method === "DELETE" ? undefined : body);
  } catch (error) {
    if (error.problem?.error !== "authentication_required") throw error;
    if (form.dataset.then === "signedIn") return linkRefused(fields);
    return reload("Your session has ended. Sign in again.");
  }
  await afterwards[form.dataset.then](answer, form, fields, button);
}

async function fetchKey(id) {
  try {
    return (await call("GET", `/auth/me/api-key?key_id=${encodeURIComponent(id)}`)).api_key;
  } catch (error) {
    if (error.problem?.status === 401) reload("Your session has ended. Sign in again.");
    if (error.problem?.status === 404) reload("That key no longer works.");
    throw error;
  }
}

async function toggleKey(button) {
  const place = document.getElementById(button.dataset.into);
  if (button.ariaBusy === "true") return;
  button.ariaBusy = "true";
  try {
    if ("masked" in place.dataset) {
      place.textContent = place.dataset.masked;
      delete place.dataset.masked;
    } else {
      const key = await fetchKey(button.dataset.reveal);
      place.dataset.masked = place.textContent;
      place.textContent = key;
    }
    [button.textContent, button.dataset.otherWords] = [button.dataset.otherWords, button.textContent];
  } finally {
    button.ariaBusy = "false";
  }
}

async function copy(button) {
  const place = document.getElementById(button.dataset.copy);
  const { key } = button.dataset;
  const text = key ? fetchKey(key) : Promise.resolve(place.textContent);
  try {
    // Safari allows the write only during the click, so it gets the promise and not the text.
    const blob = text.then((words) => new Blob([words], { type: "text/plain" }));
    blob.catch(() => {});
    await navigator.clipboard.write([new ClipboardItem({ "text/plain": blob })]);
  } catch {
    // There is no clipboard without https, or without permission.
    await text;
    if (key && !("masked" in place.dataset)) {
      await toggleKey(document.querySelector(`[data-into="${place.id}"]`));
    }
    getSelection().selectAllChildren(place);
    return notify("Selected. Copy it with your keyboard or menu.");
  }
  button.textContent = "Copied";
  setTimeout(() => (button.textContent = "Copy"), 2000);
  notify("Copied to the clipboard.");
}

function open(button) {
  const dialog = document.getElementById(button.dataset.opens);
  const form = dialog.querySelector("form");
  form.reset();
  clearError(form);
  fill(dialog, JSON.parse(button.dataset.values ?? "{}"));
  dialog.showModal();
}

async function awaitPayment(waiting) {
  const started = Date.now();
  for (let pause = 300; ; pause = Math.min(pause * 1.3, 10_000)) {
    const { status } = await call("GET", waiting.dataset.poll).catch(({ problem }) => ({
      status: problem.status === 404 ? "expired" : "pending",
    }));
    if (status !== "pending") return showStep(status);
    document.getElementById("slow").hidden = Date.now() - started < 20_000;
    await new Promise((resume) => setTimeout(resume, pause));
  }
}

document.addEventListener("submit", (event) => {
  const form = event.target;
  if (!form.dataset.request) return;
  event.preventDefault();
  whileBusy(form, () => submit(form, event.submitter));
});

document.addEventListener("click", async (event) => {
  const button = event.target.closest("button");
  const asked = button?.dataset ?? {};
  try {
    if (asked.opens) open(button);
    else if ("closes" in asked) button.closest("dialog").close();
    else if (asked.step) showStep(asked.step);
    else if (asked.reveal) await toggleKey(button);
    else if (asked.copy) await copy(button);
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    notify(error.message);
  }
});

// Back must not bring a key, a busy form or an ended session's page out of the browser's memory.
addEventListener("pageshow", (event) => event.persisted && location.reload());

const notice = take("sessionStorage", "notice");
if (notice) notify(notice);
if (location.hash === "#new") document.querySelector('[data-opens="create"]')?.click();
document.querySelector("form[data-automatic]")?.requestSubmit();
document.querySelectorAll("[data-poll]").forEach(awaitPayment);
