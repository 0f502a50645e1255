// An entity's partners along time: a lane for each partner while they are few, and a bar a link.

const MOST_LANES = 8;
const LANE_HEIGHT = 24;
const LANE_LABEL_WIDTH = 110;

const partnerIds = (partners) => [...new Set(partners.map(({ id }) => id))];

/** With too many partners for a lane each, neighbours alternate between two. */
const laneCount = (partners) => {
  const { length } = partnerIds(partners);
  return length > MOST_LANES ? 2 : length;
};

function drawTimeline({ view, choose }, width, height) {
  const { partners, link } = view;
  const ends = partners.flatMap(({ since, until }) => [since, until]).filter(Boolean);
  const range = timeRange([view.first_seen, view.last_seen, ...ends].map(seconds));
  const ids = partnerIds(partners);
  const named = ids.length <= MOST_LANES;
  const x = linear(range, [named ? LANE_LABEL_WIDTH : 20, width - 20]);
  const top = (lane) => 4 + lane * LANE_HEIGHT;
  const axis = timeAxis(range, width - (named ? LANE_LABEL_WIDTH : 0));
  const other = view.side === "left" ? "right" : "left";

  const grid = axis.xTicks.flatMap((tick) => [
    svg("path", { d: `M${x(tick)},0V${height - 20}` }),
    svg("text", { x: x(tick), y: height - 6, "text-anchor": "middle" }, axis.xLabel(tick)),
  ]);
  const labels = (named ? ids : []).map((id, lane) =>
    svg(
      "text",
      { class: "lane", x: 0, y: top(lane) + 13 },
      id.length > 13 ? `${id.slice(0, 12)}…` : id,
      svg("title", {}, id),
    ),
  );
  const bars = partners.map((partner, number) => {
    const from = x(partner.since ? seconds(partner.since) : range[0]);
    const to = Math.max(x(partner.until ? seconds(partner.until) : range[1]), from + 2);
    const y = top(named ? ids.indexOf(partner.id) : number % 2);
    const tip = partner.until ? `V${y + 18}` : "l9,9l-9,9"; // an arrow while it still holds
    const said = `${partner.id}, ${period(partner)}, probability ${percent(partner.probability)}`;
    const open = () => choose(partner.since ?? partner.until);
    return svg(
      "path",
      {
        class: `spell ${other} ${partner.since === link?.since ? "chosen" : ""}`,
        d: `M${from},${y}H${to}${tip}H${from}Z`,
        role: "button",
        tabindex: 0,
        onclick: open,
        onkeydown: ({ key }) => key === "Enter" && open(),
      },
      svg("title", {}, said),
    );
  });
  return [svg("g", { class: "axes" }, grid), ...labels, ...bars];
}
