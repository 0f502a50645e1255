// The chosen entity: its link, both tracks, the evidence, and its rivals.

const REFRESH_MS = 5000;

class EntityPanel {
  #chosen = null;
  #askedAt = 0;
  #matchedAt;

  /** `onShow(link)` hears which link is on show, if any. */
  constructor(section, onShow) {
    this.section = section;
    this.onShow = onShow;
    this.tracks = new Plot("Tracks", drawTracks);
    this.tracks.element.classList.add("map");
    this.evidence = new Plot("Score over time", drawEvidence);
    this.timeline = new Plot("Partners over time", drawTimeline, "group");
    this.timeline.element.classList.add("timeline");
    this.#say("No link chosen", "Choose a link to see both tracks, the evidence and the rivals.");
  }

  /** `at` picks one of a timed entity's links. */
  async open(side, id, at) {
    this.#chosen = { side, id, at };
    this.#say("Loading…");
    this.section.scrollIntoView({ block: "nearest" });
    await this.#load();
    this.section.scrollIntoView({ block: "nearest" }); // it has grown
  }

  /** Evidence is costly to gather: ask again only after a matching, and not often. */
  refresh(matchedAt) {
    const due = performance.now() - this.#askedAt > REFRESH_MS;
    if (!this.#chosen || !due || matchedAt === this.#matchedAt) return;
    this.#matchedAt = matchedAt;
    this.#load();
  }

  async #load() {
    const chosen = this.#chosen;
    this.#askedAt = Infinity;
    const path = entityPath(chosen.side, chosen.id, chosen.at);
    const view = await getJson(path).catch((error) => error);
    if (chosen !== this.#chosen) return;
    this.#askedAt = performance.now();
    this.onShow(view.link);
    if (!(view instanceof Error)) return this.#show(view);
    if (view.status === 404) {
      this.#chosen = null;
      this.#say("No such entity", "No record of it is held. It may have expired or been erased.");
    } else {
      this.#matchedAt = undefined;
      this.#say("The evidence is out of reach", `${view.message}. Trying again.`);
    }
  }

  #say(...message) {
    this.section.replaceChildren(heading("Evidence"), emptyState(...message));
  }

  #show(view) {
    const { link } = view;
    const title = link ? pairNames(link) : [entityName(view.id, view.side)];
    const part = (name, ...content) =>
      html("div", { class: "part" }, html("h3", {}, name), ...content);
    const sides = Object.keys(view.tracks).filter((side) => view.tracks[side].length);
    const cells = link?.evidence.supporting.some((step) => step.cells.length)
      ? [["cell", "strongest cells"]]
      : [];
    const against = link?.evidence.opposing.length ? [["against", "strongest against"]] : [];
    this.section.replaceChildren(
      heading(
        html("span", { class: "pair" }, title),
        html("span", { class: "muted" }, summary(view)),
      ),
      view.partners?.length
        ? part("Partners over time (UTC)", this.timeline.element)
        : "",
      html(
        "div",
        { class: "parts" },
        part(
          ["Tracks", legend(...sides.map((side) => [`dot ${side}`, side]), ...cells)],
          this.tracks.element,
        ),
        part(["Score over time (UTC)", legend(...against)], this.evidence.element),
        part(
          "Strongest evidence",
          link ? strongestSteps(link.evidence) : html("p", { class: "muted" }, "Not linked."),
        ),
        part("Rivals", this.#rivals(view)),
      ),
    );
    if (view.partners?.length) this.#showTimeline(view);
    if (sides.length) this.tracks.show(view);
    else this.tracks.say("No track");
    if (link?.evidence.timeline.length) this.evidence.show(link.evidence);
    else this.evidence.say(link ? "No evidence over time" : "Not linked");
  }

  #showTimeline(view) {
    const choose = (at) => {
      this.#chosen = { side: view.side, id: view.id, at };
      this.#load();
    };
    this.timeline.element.style.minHeight = `${laneCount(view.partners) * LANE_HEIGHT + 28}px`;
    this.timeline.show({ view, choose });
  }

  #rivals({ side, rivals }) {
    if (!rivals.length) return html("p", { class: "muted" }, "No other candidate.");
    const other = side === "left" ? "right" : "left";
    return smallTable(
      ["Candidate", "Steps", "Alibis", "Score"],
      rivals.map((rival) => [
        button(entityName(rival[other], other), () => this.open(other, rival[other], rival.since), {
          class: "plain",
        }),
        count(rival.evidence.steps),
        count(rival.evidence.alibis),
        score(rival.score),
      ]),
    );
  }
}

function summary({ link, records }) {
  if (!link) return `not linked · ${plural(records, "record")}`;
  const probability = link.probability === null ? [] : [`probability ${percent(link.probability)}`];
  const { steps, alibis } = link.evidence;
  return [
    ...(link.confirmed ? ["confirmed by a person"] : []),
    ...(isTimed(link) ? [period(link)] : []),
    `score ${score(link.score)}`,
    ...probability,
    plural(steps, "step"),
    plural(alibis, "alibi"),
  ].join(" · ");
}
