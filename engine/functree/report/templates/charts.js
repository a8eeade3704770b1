// Renders the chart specifications in the page data, and their tables. It computes no statistics.

const COLORS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000", "#888"];
const BLUE_TO_RED = ["#2166ac", "#92c5de", "#f7f7f7", "#f4a582", "#b2182b"];
const GRAY = "#c3cad3";
const MAX_LEGEND_ENTRIES = 12;
const DATA = JSON.parse(document.getElementById("data").textContent);

function createElement(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

// Plotly interprets some HTML tags and TeX in labels, but renders entities literally.
function escapeLabel(text) {
  return text.replace(/[&<>$]/g, (character) => `&#${character.charCodeAt(0)};`);
}

function wrapLabel(text, length) {
  const lines = text.match(new RegExp(`\\S.{0,${length}}(?=\\s|$)|\\S{1,${length}}`, "gu")) ?? [];
  return lines.map(escapeLabel).join("<br>");
}

function formatNumber(number) {
  return number.toLocaleString("en", { maximumSignificantDigits: 5 }).replace("-", "−");
}

// Returns one record per point: its series, its [axis, index] coordinates and its values.
function listPoints(chart) {
  const [x, y] = [DATA.axes[chart.x], DATA.axes[chart.y]];
  return chart.series.flatMap((series) =>
    (y?.positions ?? [null]).flatMap((_, j) =>
      x.positions.map((_, i) => {
        const select = (list) => (y ? list?.[j][i] : list?.[i]);
        const [value, low, high, rows] = ["values", "low", "high", "rows"].map((key) =>
          select(series[key])
        );
        return { series, coordinates: y ? [[x, i], [y, j]] : [[x, i]], value, low, high, rows };
      })
    )
  );
}

function formatTooltip(chart, { series, coordinates, value, low, high, rows }) {
  const lines = coordinates.map(([axis, index]) =>
    `${axis.feature}${axis.feature && " = "}${axis.labels[index]}`
  );
  if (series.name) lines.push(series.name);
  lines.push(`${chart.quantity}: ${formatNumber(value)}`);
  if (low !== undefined) lines.push(`95% interval: ${formatNumber(low)} to ${formatNumber(high)}`);
  if (rows !== undefined) {
    lines.push(rows ? `rows: ${formatNumber(rows)}` : "no rows: an extrapolation");
  }
  return lines.map((line) => wrapLabel(line, 44)).join("<br>");
}

// Returns a header and one row per point. `axisField` is "labels", or "values" for exact values.
function buildTableRows(chart, axisField) {
  const points = listPoints(chart);
  const keys = ["value", "low", "high", "rows"].filter((key) => points[0][key] !== undefined);
  const header = [
    ...chart.by,
    ...points[0].coordinates.map(([axis]) => axis.feature || "name"),
    ...keys.map((key) => (key === "value" ? chart.quantity : key)),
  ];
  const rows = points.map((point) => [
    ...point.series.given,
    ...point.coordinates.map(([axis, index]) => axis[axisField][index]),
    ...keys.map((key) => point[key]),
  ]);
  return [header, ...rows];
}

function saveCsv(chart) {
  const quoteText = (text) => `"${text.replace(/^(?=[=+\-@\t\r])/, "'").replaceAll('"', '""')}"`;
  const formatCell = (value) => (typeof value === "string" ? quoteText(value) : value ?? "");
  const lines = buildTableRows(chart, "values").map((row) =>
    `${row.map(formatCell).join(",")}\r\n`
  );
  const href = URL.createObjectURL(new Blob(["\ufeff", ...lines], { type: "text/csv" }));
  createElement("a", { href, download: "functree.csv" }).click();
}

function buildValueTable(chart) {
  const makeCellFactory = (tag) => (value) =>
    createElement(tag, {}, typeof value === "number" ? formatNumber(value) : value ?? "");
  const [header, ...rows] = buildTableRows(chart, "labels");
  const head = createElement(
    "thead",
    {},
    createElement("tr", {}, ...header.map(makeCellFactory("th"))),
  );
  const body = createElement("tbody", {});
  for (const row of rows) body.append(createElement("tr", {}, ...row.map(makeCellFactory("td"))));
  return createElement(
    "div",
    { className: "scrollable", tabIndex: 0 },
    createElement("table", { className: "figures" }, head, body),
  );
}

// Returns the width in pixels of the labels of a vertical axis, assuming a wide font.
function estimateAxisWidth(axis) {
  return 50 + 7 * Math.max(...axis.ticks.map(([, text]) => text.length));
}

// Returns the number of title characters that fit in `container` beside the vertical `axis`.
function computeTitleLength(axis, container) {
  return Math.max((container.clientWidth - estimateAxisWidth(axis)) >> 3, 10);
}

function buildFeatureAxis(axis, isVertical, titleLength = isVertical ? 22 : 36) {
  const limits = [axis.edges[0], axis.edges.at(-1)];
  return {
    title: { text: wrapLabel(axis.name, titleLength), standoff: 8 },
    tickvals: axis.ticks.map(([position]) => position),
    ticktext: axis.ticks.map(([, text]) => escapeLabel(text)),
    range: isVertical && axis.isCategorical ? limits.reverse() : limits,
    ticklabeloverflow: "allow",
    showgrid: false,
    zeroline: false,
    automargin: true,
  };
}

function drawPlot(container, traces, layout) {
  const defaults = {
    font: { family: "Helvetica Neue, Helvetica, Arial, Liberation Sans, sans-serif", size: 12 },
    margin: { l: 10, r: 10, t: 10, b: 10 },
    hoverlabel: { bgcolor: "#fff", bordercolor: GRAY, font: { color: "#1f2933" }, align: "left" },
    hovermode: "closest",
    hoverdistance: 60,
    dragmode: false,
    showlegend: false,
    width: container.clientWidth,
  };
  Plotly.newPlot(container, traces, { ...defaults, ...layout }, {
    displayModeBar: false,
    showTips: false,
  });
}

// A categorical axis is vertical, so that every label fits.
function drawCurves(container, chart) {
  const axis = DATA.axes[chart.x];
  const [featureAxis, valueAxis] = axis.isCategorical ? ["y", "x"] : ["x", "y"];
  const [points, hasManySeries] = [listPoints(chart), chart.series.length > MAX_LEGEND_ENTRIES];
  const traces = chart.series.flatMap((series, index) => {
    const color = hasManySeries ? "#0072b255" : COLORS[index % COLORS.length];
    const isTick = index > 0 && chart.series[0].low; // A dot would hide the first series' dot.
    const hollow = series.hollow ?? series.rows?.map((rows) => !rows) ?? [];
    const intervalPoints = axis.positions.flatMap((
      position,
      i,
    ) => (series.low ? [[position, series.low[i]], [position, series.high[i]], [null, null]] : []));
    const line = {
      mode: "lines",
      hoverinfo: "skip",
      line: { color, width: hasManySeries ? 1 : 2 },
    };
    return [
      {
        ...line,
        [featureAxis]: intervalPoints.map(([position]) => position),
        [valueAxis]: intervalPoints.map(([, end]) => end),
        line: { color, width: 1 },
      },
      {
        ...line,
        [featureAxis]: series.low ? [] : axis.positions.slice(0, axis.connectedCount),
        [valueAxis]: series.values,
      },
      {
        mode: "markers",
        [featureAxis]: axis.positions,
        [valueAxis]: series.values,
        marker: {
          size: hasManySeries ? 1 : axis.isCategorical || series.low ? 9 : 6,
          color: axis.positions.map((_, i) => (hollow[i] ? "#fff" : color)),
          line: { color, width: isTick ? 3 : 1 },
          symbol: isTick ? "line-ns" : "circle",
        },
        hoverinfo: "text",
        hovertext: points.filter((point) => point.series === series).map((point) =>
          formatTooltip(chart, point)
        ),
      },
    ].filter((trace) => trace[featureAxis].length);
  });
  const defaultHeight = container.clientWidth < 480 ? 280 : 380;
  const titleLength = axis.isCategorical
    ? computeTitleLength(axis, container)
    : defaultHeight / 10 - 2;
  const layout = {
    height: axis.isCategorical
      ? 100 + axis.positions.length * (axis.positions.length > 12 ? 18 : 28)
      : defaultHeight,
    [`${featureAxis}axis`]: {
      ...buildFeatureAxis(axis, axis.isCategorical),
      showgrid: axis.isCategorical,
      anchor: chart.rows && !axis.isCategorical ? "y2" : valueAxis,
    },
    [`${valueAxis}axis`]: {
      title: { text: wrapLabel(chart.quantity, titleLength), standoff: 8 },
      domain: chart.rows ? (axis.isCategorical ? [0, 0.84] : [0.16, 1]) : [0, 1],
      side: axis.isCategorical ? "top" : "left",
      range: chart.range,
      tickangle: 0,
      nticks: axis.isCategorical ? Math.max(titleLength >> 3, 4) : 0,
      exponentformat: "SI",
      minexponent: 5,
      zeroline: false,
      automargin: true,
    },
    shapes: (chart.referenceLines ?? [chart.base]).map((value) => ({
      type: "line",
      layer: "below",
      line: { color: "#7b8794", width: 1, dash: "dot" },
      ...{
        [`${featureAxis}ref`]: "paper",
        [`${featureAxis}0`]: 0,
        [`${featureAxis}1`]: 1,
        [`${valueAxis}0`]: value,
        [`${valueAxis}1`]: value,
      },
    })),
  };
  if (chart.rows) {
    layout[`${valueAxis}axis2`] = {
      domain: axis.isCategorical ? [0.87, 1] : [0, 0.13],
      visible: false,
    };
    traces.push({
      type: "bar",
      orientation: axis.isCategorical ? "h" : "v",
      [featureAxis]: axis.edges.slice(0, -1),
      [valueAxis]: chart.rows,
      [`${valueAxis}axis`]: `${valueAxis}2`,
      offset: 0,
      width: axis.positions.map((_, i) => axis.edges[i + 1] - axis.edges[i]),
      marker: { color: GRAY, line: { color: "#fff", width: 1 } },
      hoverinfo: "text",
      hovertext: chart.rows.map((rows, i) =>
        `${escapeLabel(axis.labels[i])}<br>rows: ${formatNumber(rows)}`
      ),
    });
  }
  drawPlot(container, traces, layout);
}

function drawHeatMap(container, chart, series) {
  const [x, y] = [DATA.axes[chart.x], DATA.axes[chart.y]];
  const tooltips = listPoints({ ...chart, series: [series] }).map((point) =>
    formatTooltip(chart, point)
  );
  const cells = { type: "heatmap", x: x.edges, y: y.edges, showscale: false };
  const values = {
    ...cells,
    z: series.values,
    zmin: chart.range[0],
    zmax: chart.range[1],
    colorscale: BLUE_TO_RED.map((color, index) => [index / (BLUE_TO_RED.length - 1), color]),
    hoverinfo: "text",
    hovertext: y.positions.map((_, j) =>
      tooltips.slice(j * x.positions.length, (j + 1) * x.positions.length)
    ),
  };
  const empty = series.rows.map((line) => line.map((rows) => (rows ? null : 1)));
  const emptyCellOverlay = {
    ...cells,
    z: empty,
    colorscale: [[0, "#9aa3ad"], [1, "#9aa3ad"]],
    opacity: 0.7,
    hoverinfo: "skip",
  };
  const minHeight = chart.series.length > 1 ? 230 : Math.min(400, container.clientWidth);
  const height = Math.max(
    y.positions.length <= 4 ? 220 : minHeight,
    y.isCategorical ? 110 + 15 * y.positions.length : 0,
  );
  drawPlot(container, [values, emptyCellOverlay], {
    height,
    xaxis: buildFeatureAxis(x, false, computeTitleLength(y, container)),
    yaxis: buildFeatureAxis(y, true),
  });
}

// Returns the width at which every label of a categorical x axis fits. Narrower screens scroll.
function computeMinWidth(chart) {
  const x = DATA.axes[chart.x];
  return x.isCategorical ? estimateAxisWidth(DATA.axes[chart.y]) + 20 + 14 * x.positions.length : 0;
}

function buildLegend(chart) {
  const createSwatch = (background, className = "swatch") => {
    const element = createElement("span", { className });
    element.style.background = background;
    return element;
  };
  if (chart.y !== undefined) {
    const [low, high] = chart.legendRange.map((end) =>
      createElement("span", {}, formatNumber(end))
    );
    const [start, end] = chart.range.map((limit) =>
      100 * (limit - chart.legendRange[0]) / (chart.legendRange[1] - chart.legendRange[0] || 1)
    );
    const stops = BLUE_TO_RED.map((color, index) =>
      `${color} ${start + (end - start) * index / 4}%`
    );
    const scale = createSwatch(`linear-gradient(to right, ${stops})`, "swatch scale");
    return [
      createElement("span", {}, createElement("bdi", {}, `${chart.quantity}:`)),
      createElement("span", {}, low, scale, high),
      createElement("span", {}, createSwatch("#b6bcc3"), "no rows"),
    ];
  }
  const legendSeries = chart.series.length > 1 && chart.series.length <= MAX_LEGEND_ENTRIES
    ? chart.series
    : [];
  return [
    ...legendSeries.map((series, index) =>
      createElement(
        "span",
        {},
        createSwatch(COLORS[index % COLORS.length]),
        createElement("bdi", {}, series.name),
      )
    ),
    ...(chart.rows ? [createElement("span", {}, createSwatch(GRAY), "where the rows are")] : []),
  ];
}

function drawChart(figure, chart) {
  for (const oldPlot of figure.querySelectorAll(".plot")) Plotly.purge(oldPlot);
  const isHeatMap = chart.y !== undefined;
  const containers = (isHeatMap ? chart.series : [{}]).map(() =>
    createElement("div", {
      className: "plot",
      role: "img",
      ariaLabel: `A chart of ${chart.quantity}. Its numbers follow.`,
    })
  );
  const panels = containers.map((container, index) =>
    createElement(
      "div",
      {},
      ...(isHeatMap && chart.series[index].name
        ? [createElement("h4", {}, createElement("bdi", {}, chart.series[index].name))]
        : []),
      container,
    )
  );
  const table = createElement("details", {}, createElement("summary", {}, "Numbers"));
  table.addEventListener("toggle", () => table.append(buildValueTable(chart)), { once: true });
  const saveButton = createElement("button", { type: "button" }, "Save as CSV");
  saveButton.addEventListener("click", () => saveCsv(chart));
  figure.replaceChildren(
    createElement("p", { className: "legend" }, ...buildLegend(chart)),
    createElement("div", { className: `panels ${panels.length > 1 ? "several" : ""}` }, ...panels),
    createElement("figcaption", {}, ...chart.notes.map((note) => createElement("p", {}, note))),
    createElement("div", { className: "tools" }, table, saveButton),
  );
  figure.style.setProperty("--min-width", `${isHeatMap ? computeMinWidth(chart) : 0}px`);
  figure.style.setProperty(
    "--axis-width",
    `${isHeatMap ? estimateAxisWidth(DATA.axes[chart.y]) : 0}px`,
  );
  for (const [index, container] of containers.entries()) {
    if (isHeatMap) drawHeatMap(container, chart, chart.series[index]);
    else drawCurves(container, chart);
  }
}
