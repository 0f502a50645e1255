// Two tracks on one plane with a scale bar, over the cells that counted most. No map is loaded.

const KM_PER_DEGREE = 111.195;
const LEAST_SPAN_KM = 0.2;
const TRACK_PADDING = 18;

/** `around` holds the points to keep in view, so that two plots can share a plane. */
function drawTracks({ tracks, link, around = Object.values(tracks).flat() }, width, height) {
  const places = around.map(([, lat, lon]) => [lat, lon]);
  const { project, pixelsPerKm } = fitPlane(places, width, height - 14);
  const cells = ["supporting", "opposing"].flatMap((kind) =>
    (link?.evidence[kind] ?? [])
      .flatMap((step) => step.cells)
      .filter((outline) => outline.length)
      .map((outline) =>
        svg("path", { class: `cell ${kind}`, d: `${pathThrough(outline.map(project))}Z` }),
      ),
  );
  const lines = Object.entries(tracks)
    .filter(([, track]) => track.length)
    .map(([side, track]) => {
      const points = track.map(([, lat, lon]) => project([lat, lon]));
      return svg(
        "g",
        { class: `track ${side}` },
        svg("path", { class: "route", d: pathThrough(points) }),
        svg("path", {
          class: "stops",
          d: points.map((point) => `${pathThrough([point])}h0`).join(""),
        }),
      );
    });
  return [...cells, ...lines, scaleBar(pixelsPerKm, width, height)];
}

/** An equirectangular plane that holds the places, at one scale in both directions. */
function fitPlane(places, width, height) {
  const [south, north] = extent(places.map(([lat]) => lat));
  const narrowing = Math.cos(((south + north) / 2) * (Math.PI / 180));
  const eastOfFirst = (lon) => ((lon - places[0][1] + 540) % 360) - 180; // across the antimeridian too
  const toKm = ([lat, lon]) => [eastOfFirst(lon) * narrowing * KM_PER_DEGREE, -lat * KM_PER_DEGREE];
  const ranges = [0, 1].map((axis) => extent(places.map((place) => toKm(place)[axis])));
  const room = [width, height];
  const pixelsPerKm = Math.min(
    ...ranges.map(
      ([low, high], axis) => (room[axis] - 2 * TRACK_PADDING) / Math.max(high - low, LEAST_SPAN_KM),
    ),
  );
  const project = (place) =>
    toKm(place).map(
      (km, axis) => room[axis] / 2 + (km - (ranges[axis][0] + ranges[axis][1]) / 2) * pixelsPerKm,
    );
  return { project, pixelsPerKm };
}

function scaleBar(pixelsPerKm, width, height) {
  const km = roundStep(width / 9 / pixelsPerKm);
  const length = km * pixelsPerKm;
  return svg(
    "g",
    { class: "scale" },
    svg("path", { d: `M10,${height - 15}v5h${length}v-5` }),
    svg("text", { class: "label", x: 16 + length, y: height - 9 }, distance(km)),
    svg("text", { class: "label", x: width - 10, y: 18, "text-anchor": "end" }, "N ↑"),
  );
}
