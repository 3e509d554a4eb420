// A paged log of the API as a panel: the newest entries, older ones on request, and the whole as CSV.

import { downloadCsv, get } from "../api.js";
import { explain, toast } from "../dialog.js";
import { h } from "../dom.js";
import { button, flag, panel, table } from "../parts.js";
import { live, refresh } from "../store.js";

const PAGE = 50;
const MOST = 1000; // the API's longest page

/** The entries of `path` are kept in `live[path]`, and read again `after` these messages of the stream. */
export function logPanel({ title, path, after, headings, row, whenEmpty }) {
  let limit = PAGE;
  const showOlder = () => {
    limit = Math.min(2 * limit, MOST);
    refresh(path, live[path]);
  };
  return {
    own: { [path]: { after, load: () => get(path, { limit }) } },
    render: () =>
      panel(
        title,
        exportButton(path),
        table(headings, live[path]?.items.map(row) ?? [], live[path] ? whenEmpty : "Loading…"),
        live[path]?.next && limit < MOST && h("footer", button("Show older", showOlder)),
      ),
  };
}

export function exportButton(path, query) {
  return button("Export CSV", () => downloadCsv(path, query).catch((error) => toast(flag("alarm", explain(error)))));
}
