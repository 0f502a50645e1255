// A link's score as it built up over time, and the steps that moved it most.

const SHOWN_STEPS = 4;

function drawEvidence({ timeline, opposing }, width, height) {
  const xRange = timeRange(timeline.map(([time]) => time));
  const yRange = extent([0, ...timeline.map(([, sum]) => sum)]);
  const { x, y, axes } = frame({
    width,
    height,
    xRange,
    yRange,
    yTicks: roundTicks(yRange, 5),
    ...timeAxis(xRange, width),
  });
  const rises = timeline.map(([time, sum]) => `H${x(time).toFixed(1)}V${y(sum).toFixed(1)}`);
  const line = `M${x(xRange[0])},${y(0)}${rises.join("")}H${x(xRange[1])}`;
  const against = opposing.map(({ time, kind, weight }) =>
    svg(
      "path",
      { class: "against", d: `M${x(time)},${y(yRange[0]) - 7}l4,7h-8Z` },
      svg("title", {}, `${kind} at ${dateTime(time)}: ${signed(weight)}`),
    ),
  );
  return [
    axes,
    svg("path", { class: "area", d: `${line}V${y(0)}Z` }),
    svg("path", { class: "curve", d: line }),
    ...against,
  ];
}

function strongestSteps(evidence) {
  const against = evidence.opposing.slice(0, SHOWN_STEPS / 2);
  const steps = [...evidence.supporting.slice(0, SHOWN_STEPS - against.length), ...against];
  const shown = [...steps, ...evidence.overall];
  const rest = evidence.score - shown.reduce((sum, term) => sum + term.weight, 0);
  const weight = (value) => html("span", { class: value < 0 ? "bad" : "" }, signed(value));
  const overall = evidence.overall.map((term) => [term.meaning, weight(term.weight)]);
  const moments = smallTable(
    ["When (UTC)", "Kind", "Apart", "Weight"],
    [
      ...steps.map((step) => [
        dateTime(step.time),
        step.kind,
        step.distance_km === null ? MISSING : distance(step.distance_km),
        weight(step.weight),
      ]),
      ["All other times", "", "", weight(rest)],
    ],
  );
  if (!overall.length) return moments;
  const whole = smallTable(["The pair as a whole", "Weight"], overall);
  return html("div", {}, moments, html("div", { class: "overall" }, whole));
}
