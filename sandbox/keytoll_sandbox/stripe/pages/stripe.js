// The few calls of Stripe.js that a card page needs, answered by the sandbox's stand-in.
(() => {
  "use strict";
  const origin = new URL(document.currentScript.src).origin;
  const invalid = (code, message) => ({ type: "validation_error", code, message });

  function passesLuhn(number) {
    const digits = [...number].reverse().map((digit, place) => Number(digit) * (place % 2 ? 2 : 1));
    return digits.reduce((sum, digit) => sum + (digit > 9 ? digit - 9 : digit), 0) % 10 === 0;
  }

  class CardElement {
    #listeners = [];
    #label = document.createElement("label");
    #input = Object.assign(document.createElement("input"), {
      name: "cardnumber",
      inputMode: "numeric",
      autocomplete: "off",
      placeholder: "4242 4242 4242 4242",
    });

    constructor() {
      this.#label.append("Card number ", this.#input);
      this.#input.addEventListener("input", () => {
        const error = this.number.length >= 16 ? this.problem : undefined;
        this.#emit("change", { empty: !this.number, complete: !this.problem, error });
      });
      for (const name of ["focus", "blur"]) {
        this.#input.addEventListener(name, () => this.#emit(name));
      }
    }

    get number() {
      return this.#input.value.replace(/[\s-]/g, "");
    }

    get problem() {
      if (this.number.length < 14) {
        return invalid("incomplete_number", "Your card number is incomplete.");
      }
      if (!/^\d+$/.test(this.number) || !passesLuhn(this.number)) {
        return invalid("invalid_number", "Your card number is invalid.");
      }
      return undefined;
    }

    mount(target) {
      const parent = typeof target === "string" ? document.querySelector(target) : target;
      parent.replaceChildren(this.#label);
      setTimeout(() => this.#emit("ready"));
    }

    unmount() { this.#label.remove(); }
    destroy() { this.unmount(); }
    focus() { this.#input.focus(); }
    clear() { this.#input.value = ""; }

    on(name, listener) {
      this.#listeners.push([name, listener]);
      return this;
    }

    #emit(name, details = {}) {
      for (const [wanted, listener] of this.#listeners) {
        if (wanted === name) listener({ elementType: "card", ...details });
      }
    }
  }

  function flatten(value, name) {
    if (value === undefined || value === null) return [];
    if (typeof value !== "object") return [[name, value]];
    return Object.entries(value).flatMap(([key, entry]) =>
      flatten(entry, name ? `${name}[${key}]` : key));
  }

  window.Stripe = function Stripe(key) {
    if (!String(key).startsWith("pk_")) throw new Error("Stripe() needs a publishable key.");

    async function post(path, params, resultName) {
      try {
        const response = await fetch(origin + path, {
          method: "POST",
          headers: { Authorization: `Bearer ${key}` },
          body: new URLSearchParams(flatten(params)),
        });
        const answer = await response.json();
        return answer.error ? answer : { [resultName]: answer };
      } catch {
        return { error: { type: "api_connection_error", message: "Stripe could not be reached." } };
      }
    }

    async function createPaymentMethod({ card, billing_details }) {
      if (card.problem) return { error: card.problem };
      const details = { number: card.number, exp_month: 12, exp_year: new Date().getFullYear() + 3 };
      const params = { type: "card", card: details, billing_details, payment_user_agent: "stripe.js" };
      return post("/v1/payment_methods", params, "paymentMethod");
    }

    async function confirmCardSetup(clientSecret, { payment_method: method } = {}) {
      if (typeof method === "object") {
        const created = await createPaymentMethod(method);
        if (created.error) return created;
        method = created.paymentMethod.id;
      }
      const path = `/v1/setup_intents/${clientSecret.split("_secret_")[0]}/confirm`;
      return post(path, { client_secret: clientSecret, payment_method: method }, "setupIntent");
    }

    function create(type) {
      if (type !== "card") throw new Error(`The stand-in does not model the ${type} element.`);
      return new CardElement();
    }

    return { elements: () => ({ create }), createPaymentMethod, confirmCardSetup };
  };
})();
