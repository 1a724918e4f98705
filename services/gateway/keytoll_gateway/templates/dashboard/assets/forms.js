// Sends a form's fields to one of the JSON routes, and shows what went wrong in the form.

export class Refusal extends Error {
  constructor(message, problem = {}) {
    super(message);
    this.problem = problem;
  }
}

// The API's own messages for these are written for programs.
function explain(problem, response) {
  const minutes = Math.ceil(response.headers.get("Retry-After") / 60);
  const wait = minutes > 1 ? `${minutes} minutes` : "a minute";
  const plain = {
    rate_limited: `Too many attempts. Try again in ${wait}.`,
    service_unavailable: "We are briefly unavailable. Try again in a moment.",
    request_in_progress: "That is still under way. Try again in a moment.",
  }[problem.error];
  const message = plain ?? problem.message ?? "Something went wrong on our side. Try again.";
  return message
    .replace(`${problem.field}: `, "")
    .replace(/, or use POST \S+\.$/, ".")
    .replace(/^String should match pattern.*/, "Use letters, digits and _ . : / - only.");
}

export async function call(method, path, body, idempotencyKey) {
  const headers = { "Content-Type": "application/json" };
  if (idempotencyKey) headers["Idempotency-Key"] = idempotencyKey;
  let response;
  try {
    response = await fetch(path, { method, headers, body: JSON.stringify(body) });
  } catch {
    throw new Refusal("We could not be reached. Check your connection and try again.");
  }
  const answer = await response.json().catch(() => undefined);
  if (response.ok && answer) return answer;
  throw new Refusal(explain(answer ?? {}, response), answer);
}

// Without a clear no, the change may have been made, and only a retry can tell.
export function isUncertain({ problem }) {
  return !problem?.status || problem.status >= 500 || problem.error === "request_in_progress";
}

const unanswered = new Map();

// A second click after a lost answer repeats the Idempotency-Key, so nothing is done twice.
export async function change(method, path, body) {
  const request = JSON.stringify([method, path, body]);
  const random = crypto.getRandomValues(new Uint32Array(6)).join("-");
  const key = unanswered.get(request) ?? random;
  unanswered.delete(request);
  try {
    return await call(method, path, body, key);
  } catch (error) {
    if (isUncertain(error)) unanswered.set(request, key);
    throw error;
  }
}

export function clearError(form) {
  form.querySelector(".error").textContent = "";
  for (const field of form.elements) field.removeAttribute("aria-invalid");
}

// A payment that the bank wants the card's holder to approve has a page of its own at Stripe.
function payLink({ actions }) {
  const href = actions?.find((action) => action.rel === "pay")?.href;
  if (!/^https?:/.test(href)) return [];
  return [" ", Object.assign(document.createElement("a"), { href, textContent: "Go to the payment page" })];
}

// Runs `work` once at a time. The buttons are not disabled, which would drop the keyboard's focus.
export async function whileBusy(form, work) {
  if (form.ariaBusy === "true") return;
  clearError(form);
  form.ariaBusy = "true";
  try {
    await work();
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    form.querySelector(".error").replaceChildren(error.message, ...payLink(error.problem));
    const field = form.elements[error.problem.field?.split(".")[0]];
    field?.setAttribute("aria-invalid", "true");
    field?.focus();
  } finally {
    form.ariaBusy = "false";
  }
}

export function fill(within, values) {
  for (const [name, value] of Object.entries(values)) {
    for (const slot of within.querySelectorAll(`[data-slot="${name}"]`)) slot.textContent = value;
    for (const field of within.querySelectorAll(`input[name="${name}"]`)) field.value = value;
  }
}

export function showStep(id, values = {}) {
  const step = document.getElementById(id);
  for (const other of document.querySelectorAll(".step")) other.hidden = other !== step;
  fill(step, values);
  const heading = step.querySelector("h1");
  heading.tabIndex = -1;
  heading.focus();
}
