// Where everything in the network lies. A place is {kind, id, x, y}, with the number of its `node` or `link`.

const PIPES = ["pipe", "check-valve"];

export class Layout {
  constructor({ nodes, links }) {
    this.nodes = nodes;
    this.links = links;
    this.x = Float64Array.from(nodes.x, (value) => value ?? NaN);
    this.y = Float64Array.from(nodes.y, (value) => value ?? NaN);
    const placed = (place) => Number.isFinite(place.x + place.y);
    const nodePlaces = nodes.ids.map((id, node) => ({
      kind: nodes.kinds[node],
      id,
      node,
      x: this.x[node],
      y: this.y[node],
    }));
    const linkPlaces = links.ids.map((id, link) => {
      const [start, end] = [links.start[link], links.end[link]];
      const kind = PIPES.includes(links.kinds[link]) ? "pipe" : links.kinds[link] === "pump" ? "pump" : "valve";
      return { kind, id, link, x: (this.x[start] + this.x[end]) / 2, y: (this.y[start] + this.y[end]) / 2 };
    });
    this.nodePlaces = nodePlaces;
    this.places = [...nodePlaces, ...linkPlaces].filter(placed);
    this.unplaced = nodePlaces.filter((place) => !placed(place)).length;
    // In the order in which their names get room on the map.
    this.equipment = ["tank", "reservoir", "pump", "valve"].flatMap((kind) =>
      this.places.filter((place) => place.kind === kind),
    );
    const extreme = (pick, axis) =>
      this.places.reduce((best, place) => pick(best, place[axis]), this.places[0]?.[axis]);
    this.bounds = {
      minX: extreme(Math.min, "x"),
      maxX: extreme(Math.max, "x"),
      minY: extreme(Math.min, "y"),
      maxY: extreme(Math.max, "y"),
    };
  }

  /** The equipment within `reach` of a point or, failing that, the nearest junction within it. */
  nearest(x, y, reach) {
    const closest = (places) => {
      let [best, least] = [null, reach];
      for (const place of places) {
        const distance = Math.hypot(place.x - x, place.y - y);
        if (distance < least) [best, least] = [place, distance];
      }
      return best;
    };
    return closest(this.equipment) ?? closest(this.nodePlaces);
  }

  /** Up to `most` places whose id holds `text`: exact matches first, then equipment. */
  find(text, most) {
    const rank = ({ id, kind }) => (id.toLowerCase() === text ? 0 : 2) + (kind === "junction" || kind === "pipe");
    return this.places
      .filter((place) => place.id.toLowerCase().includes(text))
      .sort((a, b) => rank(a) - rank(b))
      .slice(0, most);
  }
}
