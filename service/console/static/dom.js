// Builds and updates elements. Strings only ever become text nodes, so a name from a user's file cannot be markup.

const SVG_TAGS = new Set(["svg", "path"]);
const HANDLERS = ["onclick", "oninput", "onchange", "onsubmit"];

/** `h("td.number", {title: "…"}, child, …)`. The attributes may be left out; null and false are skipped. */
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  const attributes = rest[0]?.constructor === Object ? rest.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (!present(value)) continue;
    if (name === "class") classes.push(value);
    else if (name === "style") Object.assign(element.style, value);
    else if (HANDLERS.includes(name)) element[name] = value;
    else element.setAttribute(name, value === true ? "" : value);
  }
  if (classes.length) element.setAttribute("class", classes.join(" "));
  element.append(...nodes(rest));
  return element;
}

/** Make `parent` show `children`, changing only what differs, so that focus, selection and scrolling survive. */
export function fill(parent, ...children) {
  const fresh = nodes(children);
  const old = [...parent.childNodes];
  fresh.forEach((node, index) => (old[index] ? morph(old[index], node) : parent.append(node)));
  for (const node of old.slice(fresh.length)) node.remove();
}

function morph(old, fresh) {
  if (old.nodeName !== fresh.nodeName) return old.replaceWith(fresh);
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return;
  }
  for (const { name } of [...old.attributes]) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) === value) continue;
    if (name === "style")
      old.style.cssText = value; // the security policy forbids the attribute
    else old.setAttribute(name, value);
  }
  for (const name of HANDLERS) if (old[name] !== fresh[name]) old[name] = fresh[name];
  fill(old, [...fresh.childNodes]);
}

function present(value) {
  return value !== null && value !== undefined && value !== false;
}

function nodes(children) {
  return children
    .flat(Infinity)
    .filter((child) => present(child) && child !== "")
    .map((child) => (child instanceof Node ? child : document.createTextNode(child)));
}
