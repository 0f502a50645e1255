// The risk page: shares picked out, as bars. Its data holds no time and no place.

const wholePercent = numberFormat({ style: "percent", maximumFractionDigits: 0 });

function bar(label, { share, guessed_share: guessed, interval: [low, high], tested }) {
  const range = `${wholePercent(low)} to ${wholePercent(high)} of ${count(tested)}`;
  const at = (value) => `${100 * value}%`;
  return html(
    "div",
    { class: "bar" },
    html("span", {}, label),
    svg(
      "svg",
      { role: "img", "aria-label": `${label}: ${wholePercent(share)}` },
      svg("rect", { class: "whole", width: "100%", height: 18, rx: 3 }),
      svg("rect", { class: "guessed", width: at(guessed ?? 0), height: 18, rx: 3 }),
      svg("rect", { class: "picked", width: at(share), height: 18, rx: 3 }),
      svg("line", { x1: at(low), x2: at(high), y1: 9, y2: 9 }),
    ),
    html("strong", {}, wholePercent(share)),
    html("span", { class: "muted" }, range),
  );
}

const chart = (title, findings, label) =>
  findings.length
    ? [html("div", { class: "part" }, heading(title), findings.map((x) => bar(label(x), x)))]
    : [];

const { by_size: bySize, by_safeguard: bySafeguard, against, exposed } = pageData;
const pickedTile = (title, { share, tested }) =>
  tile(title, wholePercent(share), `of ${count(tested)} are picked out`);

byId("subtitle").textContent = "linkage risk";
byId("caveat").textContent = pageData.caveat;
byId("tiles").append(
  tile("Entities", count(pageData.entities), plural(pageData.records, "record")),
  ...bySize.map((each) => pickedTile(`A sample of ${each.size} records`, each)),
  ...against.slice(0, 1).map((each) => pickedTile("The second source", each)),
);
byId("charts").append(
  ...chart("Picked out, by the size of the sample", bySize, (each) => `${each.size} records`),
  ...chart(`What a change would do, at ${bySafeguard[0]?.size} records`, bySafeguard, (x) => x.name),
  ...chart("Picked out by the second source", against, (each) => each.name),
  legend(["picked", "picked out"], ["guessed", "guessed"], ["line range", "95% range"]),
  html("p", { class: "muted" }, bySize.length ? pageData.kind : ""),
);
byId("exposed").append(
  heading("Most exposed"),
  exposed.length
    ? smallTable(
        ["Entity", "Records", "Sample"],
        exposed.map(([id, records, size]) => [entityName(id, "left"), count(records), count(size)]),
      )
    : emptyState("Nobody was picked out"),
);
