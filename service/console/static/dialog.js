// Nothing is sent without a confirmation, and the dialog stays until the service has answered.

import { Refusal } from "./api.js";
import { fill, h } from "./dom.js";
import { capital } from "./format.js";
import { button, flag } from "./parts.js";

const TOAST_MS = 5000;
let toastTimer;

/** `act` gets the form's data, and returns what to tell the operator once it is done.
 * `consequence`, from the module of that name, follows the form as it is filled in. */
export function confirm({ title, content, consequence, verb, act }) {
  const failure = h("p.failure", { role: "alert" });
  const go = h("button.primary", verb);
  const cancel = button("Cancel", () => dialog.close());
  const form = h(
    "form",
    { onsubmit },
    h("h2", { id: "dialog-title" }, title),
    content,
    consequence?.element,
    failure,
    h("footer", cancel, go),
  );
  const dialog = h("dialog", { "aria-labelledby": "dialog-title" }, form);

  async function onsubmit(event) {
    event.preventDefault();
    go.disabled = true;
    try {
      toast(await act(new FormData(form)));
      dialog.close();
    } catch (error) {
      const told = flag("alarm", explain(error));
      if (dialog.open) fill(failure, told);
      else toast(told);
      go.disabled = false;
    }
  }

  dialog.addEventListener("close", () => dialog.remove());
  document.body.append(dialog);
  dialog.showModal();
  if (consequence) {
    form.addEventListener("input", () => consequence.onChange(new FormData(form)));
    consequence.onChange(new FormData(form));
  }
}

export function explain(error) {
  if (error instanceof Refusal) return `${capital(error.message).replace(/\.$/, "")}.`;
  return "The service did not answer. If this was an order, the audit trail shows whether it arrived.";
}

export function toast(words) {
  const place = document.getElementById("toast");
  fill(place, h("p", words));
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => fill(place), TOAST_MS);
}
