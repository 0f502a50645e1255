// The searchable, sortable table of links. Only one page of it is ever in the document.

const COLUMNS = {
  left: "Left",
  right: "Right",
  since: "Since (UTC)",
  until: "Until",
  score: "Score",
  probability: "Probability",
};
const OPEN_ENDS = { since: -Infinity, until: Infinity };
const keyOf = (link) => link.key ?? link.left;
const sortValue = (link, column) =>
  column in OPEN_ENDS ? seconds(link[column]) || OPEN_ENDS[column] : link[column];
const compare = (a, b) => (a < b ? -1 : a > b ? 1 : 0);

class LinkTable {
  #links = [];
  #rows = new Map();
  #order = { column: "score", sign: -1 };
  #page = 0;
  #chosen = null;
  #whenEmpty = ["Loading…"];

  /** With `open(side, id, at)`, rows can be chosen and an id with no link can be looked up. */
  constructor(section, { pageSize, open }) {
    this.pageSize = pageSize;
    this.open = open;
    this.search = html("input", {
      type: "search",
      placeholder: "Search ids",
      "aria-label": "Search ids",
      oninput: () => this.#turnTo(0),
    });
    this.headers = Object.entries(COLUMNS).map(([column, label]) =>
      html(
        "th",
        { class: `${column}-column` },
        button(label, () => this.#sortBy(column)),
      ),
    );
    this.body = html("tbody");
    this.table = html(
      "table",
      { class: "links" },
      html("thead", {}, html("tr", {}, this.headers)),
      this.body,
    );
    this.message = html("div", { class: "grow" });
    this.range = html("span", { class: "muted" });
    this.previous = button("Previous", () => this.#turnTo(this.#page - 1));
    this.next = button("Next", () => this.#turnTo(this.#page + 1));
    this.footer = html("div", { class: "pager" }, this.range, this.previous, this.next);
    section.append(heading("Links", this.search), this.table, this.message, this.footer);
    this.#draw();
  }

  show(links, ...whenEmpty) {
    this.#links = links;
    this.#whenEmpty = whenEmpty;
    this.#sort();
    this.#draw();
  }

  choose(link) {
    this.#chosen = link;
    this.#draw();
  }

  #sortBy(column) {
    const first = column === "left" || column === "right" ? 1 : -1;
    this.#order = { column, sign: this.#order.column === column ? -this.#order.sign : first };
    this.#sort();
    this.#turnTo(0);
  }

  #sort() {
    const { column, sign } = this.#order;
    const by = (a, b, name) => compare(sortValue(a, name), sortValue(b, name));
    this.#links.sort((a, b) => sign * by(a, b, column) || by(a, b, "left") || by(a, b, "since"));
  }

  #turnTo(page) {
    this.#page = page;
    this.#draw();
  }

  #draw() {
    const query = this.search.value.trim().toLowerCase();
    const matches = (id) => id.toLowerCase().includes(query);
    const found = query
      ? this.#links.filter((l) => matches(l.left) || matches(l.right))
      : this.#links;
    const lastPage = Math.max(Math.ceil(found.length / this.pageSize) - 1, 0);
    this.#page = Math.min(this.#page, lastPage);
    const start = this.#page * this.pageSize;
    const shown = found.slice(start, start + this.pageSize);

    this.#drawHeaders();
    this.#drawRows(shown);
    this.#drawMessage(found.length > 0);
    this.table.hidden = this.footer.hidden = !found.length;
    setText(
      this.range,
      `${count(start + 1)}–${count(start + shown.length)} of ${count(found.length)}`,
    );
    this.previous.disabled = this.#page === 0;
    this.next.disabled = this.#page === lastPage;
  }

  #drawHeaders() {
    const { column, sign } = this.#order;
    Object.keys(COLUMNS).forEach((name, i) => {
      this.headers[i].ariaSort = name !== column ? null : sign > 0 ? "ascending" : "descending";
    });
    this.table.classList.toggle("scores-only", this.#links[0]?.probability == null);
    this.table.classList.toggle("timed", isTimed(this.#links[0]));
  }

  /** Rows are kept between draws, so that a live change takes away no click and no focus. */
  #drawRows(shown) {
    const rows = new Map();
    for (const link of shown) {
      const key = JSON.stringify([link.left, link.right, link.since]);
      const row = this.#rows.get(key) ?? this.#newRow(link);
      const [, , since, until, scoreCell, probability] = row.cells;
      setText(since, isTimed(link) ? startTime(link.since) : "");
      setText(until, isTimed(link) ? endTime(link.until) : "");
      setText(scoreCell, score(link.score));
      setText(probability, percent(link.probability));
      row.classList.toggle("confirmed", Boolean(link.confirmed));
      row.title = link.confirmed ? "Confirmed by a person" : "";
      const chosen = this.#chosen;
      row.classList.toggle("chosen", link.left === chosen?.left && link.since === chosen.since);
      rows.set(key, row);
    }
    for (const [key, row] of this.#rows) if (!rows.has(key)) row.remove();
    [...rows.values()].forEach((row, i) => {
      if (this.body.rows[i] !== row) this.body.insertBefore(row, this.body.rows[i] ?? null);
    });
    this.#rows = rows;
  }

  #newRow({ left, right, since }) {
    const name = entityName(left, "left");
    const choosable = this.open
      ? { class: "choosable", onclick: () => this.open("left", left, since) }
      : {};
    return html(
      "tr",
      choosable,
      html("td", {}, this.open ? html("button", { type: "button", class: "plain" }, name) : name),
      html("td", {}, entityName(right, "right")),
      Object.keys(COLUMNS)
        .slice(2)
        .map((column) => html("td", { class: `${column}-column` })),
    );
  }

  #drawMessage(found) {
    const id = this.search.value.trim();
    const lookUp = (side) => button(`Look up on the ${side}`, () => this.open(side, id));
    const offer = this.open
      ? [html("span", { class: "pager" }, lookUp("left"), lookUp("right"))]
      : [];
    const message = id ? emptyState("No link matches", ...offer) : emptyState(...this.#whenEmpty);
    if (found) this.message.replaceChildren();
    else if (id !== this.offered || !this.message.firstChild?.isEqualNode(message)) {
      this.message.replaceChildren(message);
    }
    this.offered = id;
  }
}
