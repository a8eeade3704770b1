// Shows the view that the URL fragment selects, and filters and sorts the effect list.

const VIEWS = new Map(DATA.views);
const SECTIONS = [...document.querySelectorAll("[data-output]")];
const OUTPUT = document.querySelector("select[name=output]");
const CHOICES = ["output", "kind", "units"];
let state = new URLSearchParams(location.hash.slice(1));

function matchesView(view, parameters) {
  return ["of", "by"].every((key) =>
    JSON.stringify(view[key].toSorted()) === JSON.stringify(parameters.getAll(key).sort())
  );
}

function navigateTo(nextState) {
  state = nextState;
  renderState();
  location.hash = state.toString();
}

// A link selects a view. Choices that it does not set are retained.
function followLink(link) {
  const nextState = new URLSearchParams(link.getAttribute("href").slice(1));
  for (const key of CHOICES) {
    if (!nextState.has(key) && state.has(key) && state.get(key) !== "regions") {
      nextState.set(key, state.get(key));
    }
  }
  const isInList = link.closest(".effects");
  navigateTo(nextState);
  const heading = document.querySelector("[data-output]:not([hidden]) .view h3");
  const { top } = heading?.getBoundingClientRect() ?? {};
  if (top < 0 || top > innerHeight / 2) heading.scrollIntoView();
  if (!isInList) heading?.focus({ preventScroll: true });
}

function showLinks(container, links, isCurrent) {
  container.hidden = !links.length;
  container.lastElementChild.replaceChildren(...links.map(([text, href]) => {
    const link = createElement("a", { href }, createElement("bdi", {}, text));
    if (isCurrent(new URLSearchParams(href.slice(1)))) link.ariaCurrent = "true";
    return link;
  }));
}

function showView(section, views) {
  const panel = section.querySelector(".view");
  const view = views.find((candidate) => matchesView(candidate, state)) ?? views[0];
  const kind = `${state.get("kind")} scale` in view.charts ? state.get("kind") : "pd";
  // By default, a pure effect is shown on the additive scale.
  const requestedUnits = state.get("units") ?? (kind === "pd" ? panel.dataset.units : "scale");
  const units = `${kind} ${requestedUnits}` in view.charts ? requestedUnits : "scale";
  for (const input of panel.querySelectorAll("input")) {
    const isKind = input.dataset.choice === "kind";
    input.checked = input.value === (isKind ? kind : units);
    input.disabled = !((isKind ? `${input.value} scale` : `${kind} ${input.value}`) in view.charts);
  }
  const descriptionKey = `${kind} ${view.of.length}${
    kind === "pure" && view.by.length ? " sliced" : ""
  }`;
  for (const note of panel.querySelectorAll("[data-meaning]")) {
    note.hidden = note.dataset.meaning !== descriptionKey;
  }
  panel.querySelector(".other-view").hidden = !state.has("of") || matchesView(view, state);
  panel.querySelector(".other-units").hidden = units === requestedUnits;
  panel.querySelector("h3 bdi").textContent = view.title;
  panel.querySelector(".about").textContent = view.notes.join(" ");
  showLinks(
    panel.querySelector(".slices"),
    view.slices,
    (parameters) => matchesView(view, parameters),
  );
  showLinks(panel.querySelector(".related"), view.related, () => false);
  for (const link of section.querySelectorAll(".effects a")) {
    link.closest("tr").ariaCurrent = link.getAttribute("href") === view.effect ? "true" : null;
  }
  drawChart(panel.querySelector("figure"), view.charts[`${kind} ${units}`]);
}

function renderState() {
  const section = SECTIONS.find(({ dataset }) => dataset.output === state.get("output")) ??
    SECTIONS[0];
  for (const other of SECTIONS) other.hidden = other !== section;
  if (OUTPUT) OUTPUT.value = section.dataset.output;
  if (section?.querySelector(".view")) showView(section, VIEWS.get(section.dataset.output));
  for (const figure of section?.querySelectorAll("figure[data-chart]:empty") ?? []) {
    drawChart(figure, DATA.charts[figure.dataset.chart]);
  }
}

function redrawCharts() {
  for (const figure of document.querySelectorAll("figure[data-chart]")) figure.replaceChildren();
  renderState();
}

function setChoice(key, value) {
  const nextState = new URLSearchParams(state);
  nextState.set(key, value);
  navigateTo(nextState);
}

// Sorts by the cells' "data-key", descending, or else by their text. A second call reverses it.
function sortByColumn(header) {
  const body = header.closest("table").tBodies[0];
  const getCell = (row) => row.cells[header.cellIndex];
  const isNumber = "key" in getCell(body.rows[0]).dataset;
  const isDescending = header.ariaSort ? header.ariaSort === "ascending" : isNumber;
  const compareRows = (a, b) =>
    isNumber
      ? getCell(a).dataset.key - getCell(b).dataset.key
      : getCell(a).textContent.localeCompare(getCell(b).textContent, "en", { numeric: true });
  body.append(
    ...[...body.rows].sort((a, b) => (isDescending ? compareRows(b, a) : compareRows(a, b))),
  );
  for (const other of header.parentElement.cells) other.ariaSort = null;
  header.ariaSort = isDescending ? "descending" : "ascending";
}

function filterEffects(list) {
  const words = list.querySelector("input").value.toLowerCase().split(/[\s×]+/);
  const order = list.querySelector("select").value;
  const rows = [...list.querySelector("tbody").rows];
  for (const row of rows) {
    const name = row.querySelector(".name").textContent.toLowerCase();
    row.hidden = !(order.includes(row.dataset.order) && words.every((word) => name.includes(word)));
  }
  list.querySelector(".no-match").hidden = rows.some((row) => !row.hidden);
}

document.addEventListener("click", (event) => {
  const [link, button] = ['a[href^="#"]', "th button"].map((selector) =>
    event.target.closest(selector)
  );
  if (button) sortByColumn(button.parentElement);
  if (link && !event.ctrlKey && !event.metaKey) {
    event.preventDefault();
    followLink(link);
  }
});
document.addEventListener("input", ({ target }) => {
  if (target.dataset.choice) setChoice(target.dataset.choice, target.value);
  else if (target.closest(".effects")) filterEffects(target.closest(".effects"));
});
addEventListener("hashchange", () => {
  const nextState = new URLSearchParams(location.hash.slice(1));
  if (nextState.toString() !== state.toString()) navigateTo(nextState);
});

document.documentElement.classList.add("scripted");
renderState();
let width = document.body.clientWidth;
new ResizeObserver(() => {
  if (width !== (width = document.body.clientWidth)) requestAnimationFrame(redrawCharts);
}).observe(document.body);
for (const [name, isPrinting] of [["beforeprint", true], ["afterprint", false]]) {
  addEventListener(name, () => {
    document.documentElement.classList.toggle("printing", isPrinting);
    width = document.body.clientWidth;
    redrawCharts();
  });
}
