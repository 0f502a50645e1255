// What the dashboard and the report both say of a matching: its warnings and expected accuracy.

function showWarnings(element, notices) {
  const items = notices.map(({ code, message }) =>
    html("li", { class: "warning" }, html("code", {}, code), html("p", {}, message)),
  );
  const content = items.length
    ? html("ul", { class: "list" }, items)
    : html("p", { class: "all-clear" }, "No warnings.");
  if (!element.firstChild?.isEqualNode(content)) element.replaceChildren(content);
}

function accuracyTile({ expected_precision: precision, expected_recall: recall }) {
  const note = recall == null ? "recall unknown" : `expected recall ${percent(recall)}`;
  return tile("Expected precision", percent(precision), note);
}
