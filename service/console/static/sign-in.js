// Who is at the console.

import { request, token } from "./api.js";
import { confirm } from "./dialog.js";
import { h } from "./dom.js";
import { button, field } from "./parts.js";
import { connect, live } from "./store.js";

/** Take the token from a signed-in link, and out of the address bar. Returns whether there was one. */
export function takeTokenFromLink() {
  const secret = new URLSearchParams(location.hash.slice(1)).get("token");
  if (secret === null) return false;
  history.replaceState(null, "", location.pathname);
  token.set(encodeURIComponent(secret));
  return true;
}

export function signIn() {
  confirm({
    title: "Sign in",
    content: [
      h("p", "An admin makes tokens with ", h("code", "watermaster token create"), "."),
      field("Token", h("input", { type: "password", name: "token", required: true, autocomplete: "current-password" })),
    ],
    verb: "Sign in",
    act: async (form) => {
      const secret = encodeURIComponent(form.get("token").trim()); // or a stray letter could not go in a header
      live.me = await (await request("GET", "me", { secret })).json();
      token.set(secret);
      connect();
      return `Signed in as ${live.me.name}.`;
    },
  });
}

export function bearer() {
  if (!live.me?.role) return h("div.bearer", live.site && h("span", "View only"), button("Sign in", signIn));
  return h("div.bearer", h("span", h("b", live.me.name), h("small", live.me.role)), button("Sign out", signOut));
}

function signOut() {
  token.forget();
  location.reload();
}
