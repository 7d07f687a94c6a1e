// Draws the scene that scene.py describes. Text from a result enters the page only as text, never as markup.
"use strict";

const element = (id) => document.getElementById(id);
const view = element("view");
const scene = JSON.parse(element("scene").textContent, (_, value) => {
  if (!value?.dtype) return value;
  const bytes = Uint8Array.from(atob(value.bytes), (char) => char.charCodeAt(0));
  return new (value.dtype === "f4" ? Float32Array : Int32Array)(bytes.buffer);
});
const { layers, colours } = scene;
const web = layers.filaments;

const column = (layer, name) => layer?.figures.find((figure) => figure.name === name);
const rounded = (value, digits) => Number(value.toPrecision(digits)).toLocaleString("en", { maximumSignificantDigits: digits });
// Plotly reads tags and entities in its labels.
const escaped = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

// ---- Traces

// Of the rows listed among flat (n, 3) points. The row -1 is a gap in a line.
function trace(points, rows, style) {
  const [x, y, z] = [0, 1, 2].map((axis) => Float32Array.from(rows, (row) => (row < 0 ? NaN : points[3 * row + axis])));
  return { type: "scatter3d", x, y, z, hoverinfo: "skip", ...style };
}

const allRows = (points) => Array.from({ length: points.length / 3 }, (_, row) => row);

function markers(layer, marker) {
  const hoverinfo = layer.figures.length ? "none" : "skip";
  return trace(layer.points, allRows(layer.points), { mode: "markers", marker, hoverinfo });
}

// Squares cost two triangles each, and circles many.
function dots(layer, color) {
  const size = Math.min(3, Math.max(0.6, 160 / Math.sqrt(layer.points.length / 3 + 1)));
  return markers(layer, { symbol: "square", size, color, opacity: size > 0.6 ? 0.35 : 0.2 });
}

function shaded(layer) {
  const isCube = scene.axes.length === 3;
  const size = isCube ? 2 : Math.max(2, 700 / Math.sqrt(layer.points.length / 3 + 1));
  const colorscale = [[0, isCube ? "#c8ccd2" : "white"], [1, colours.galaxies]];
  return markers(layer, { symbol: "square", size, color: layer.shade, colorscale, opacity: isCube ? 0.25 : 0.6 });
}

// The filaments that pass, as lines. Walls, and results without the graph, are points.
function filaments(passes, color, width) {
  const rows = [], owners = [];
  if (web.first) {
    web.owner.forEach((owner, run) => {
      if (!passes(owner)) return;
      for (let row = web.first[run]; row <= web.first[run + 1]; row++) {
        rows.push(row < web.first[run + 1] ? row : -1);
        owners.push(owner);
      }
    });
  } else {
    for (const row of allRows(web.points).filter(passes)) {
      rows.push(row);
      owners.push(row);
    }
  }
  const style = web.first
    ? { mode: "lines", line: { color, width } }
    : { mode: "markers", marker: { symbol: "square", size: width / 2, color } };
  return { layer: web, owners, trace: trace(web.points, rows, { hoverinfo: "none", ...style }) };
}

function guides() {
  const traces = scene.guides.map((line) => trace(line, allRows(line), { mode: "lines", line: { color: "#c5c9d0", width: 1.5 } }));
  const places = scene.labels.flatMap(([, place]) => place);
  const text = scene.labels.map(([label]) => label);
  traces.push(trace(places, allRows(places), { mode: "markers+text", text, textposition: "bottom left", textfont: { size: 11, color: "#555" }, marker: { size: 2, color: "#555" } }));
  if (scene.has_globe) {
    const angles = Array.from({ length: 61 }, (_, step) => (step * Math.PI) / 60);
    const grid = (part) => angles.map((polar) => angles.map((half) => 0.985 * part(polar, 2 * half)));
    const unmarked = { highlight: false };
    traces.push({
      type: "surface", hoverinfo: "skip", showscale: false, colorscale: [[0, "#f6f7f9"], [1, "#f6f7f9"]], lighting: { ambient: 1, diffuse: 0, specular: 0 },
      contours: { x: unmarked, y: unmarked, z: unmarked },
      x: grid((polar, turn) => Math.sin(polar) * Math.cos(turn)),
      y: grid((polar, turn) => Math.sin(polar) * Math.sin(turn)),
      z: grid((polar) => Math.cos(polar)),
    });
  }
  return traces.map((each) => ({ trace: each }));
}

function makeLayout() {
  const sides = scene.limits.map(([low, high]) => high - low);
  const [x, y, z] = sides.map((side) => side / Math.max(...sides));
  const axis = (number) => ({
    range: scene.limits[number], visible: number < scene.axes.length, title: { text: escaped(scene.axes[number] ?? "") },
    nticks: 3 + Math.round(6 * [x, y, z][number]), showspikes: false, zeroline: false, gridcolor: "#dde0e5",
  });
  // From so far the whole just fits. What is seen face on needs less room than what is seen askew.
  const isAskew = scene.axes.length === 3, shape = view.clientWidth / view.clientHeight;
  const [across, upward, depth] = scene.axes.length ? [x, y, z] : [y, z, x];
  const faceOn = 1.25 * Math.max(upward, across / shape) + depth / 5 + (scene.axes.length ? 0.15 : 0);
  const distance = isAskew ? ((1 + z / 4) * Math.hypot(x, y, z)) / Math.min(shape, 1) : faceOn;
  const vector = ([x, y, z], scale) => ({ x: x * scale, y: y * scale, z: z * scale });
  const camera = { eye: vector(scene.eye, distance), up: vector(scene.up, 1), center: vector(scene.up, isAskew ? -0.12 * z : 0) };
  return {
    margin: { l: 0, r: 0, t: 0, b: 0 }, showlegend: false,
    scene: { xaxis: axis(0), yaxis: axis(1), zaxis: axis(2), aspectmode: "manual", aspectratio: { x, y, z }, camera, dragmode: isAskew ? "turntable" : "orbit" },
  };
}

// ---- Controls

function addSwitch(id, text, colour, checked) {
  const label = add(element("controls"), "label");
  const input = add(label, "input", { id, type: "checkbox", checked, onchange: draw });
  input.style.accentColor = colour;
  label.append(text);
  return input;
}

// It returns the test of a row. At its loose end a slider passes all.
function addSlider(id, text, values, min, max, step, isFloor) {
  const label = add(element("controls"), "label", { textContent: text });
  const loose = isFloor ? min : max;
  const input = add(label, "input", { id, type: "range", min, max, step, value: loose, onchange: draw });
  const output = add(label, "output", { value: "any" });
  input.oninput = () => (output.value = input.valueAsNumber === loose ? "any" : input.value);
  return (row) => {
    const cut = Math.fround(input.valueAsNumber);
    return input.valueAsNumber === loose || (isFloor ? values[row] >= cut : values[row] <= cut);
  };
}

const fixed = [
  ["galaxies", "galaxies", colours.galaxies, dots],
  ["observed", "galaxies as observed", "#2f9e6e", dots],
  ["map", "map", colours.galaxies, shaded],
  ["nodes", "nodes", colours.nodes, (layer, color) => markers(layer, { size: layer.points.length > 6000 ? 1.8 : 2.8, color })],
  ["voids", "void centres", colours.voids, (layer, color) => markers(layer, { size: 3.5, symbol: "diamond", color })],
].filter(([id]) => layers[id]).map(([id, text, colour, make]) => ({
  layer: layers[id], trace: make(layers[id], colour), input: addSwitch(id, text, colour, id !== "voids"),
}));

const kinds = [], cuts = [];
if (web) {
  const significant = column(web, "SIGNIFICANT").values, sigmas = column(web, "SIGNIFICANCE").values;
  const width = web.points.length > 300000 ? 2.5 : 4;
  kinds.push(
    { flag: 1, width, colour: colours.significant, input: addSwitch("filaments", `significant ${web.name}`, colours.significant, true) },
    { flag: 0, width: width / 2, colour: colours.weak, input: addSwitch("weak", "not significant", colours.weak, !significant.includes(1)) },
  );
  const highest = Math.ceil(sigmas.reduce((most, value) => (Number.isFinite(value) ? Math.max(most, value) : most), 1));
  cuts.push(addSlider("significance", "significance ≥", sigmas, 0, highest, 0.1, true));
  const rates = column(web, "FALSE_RATE");
  if (rates) cuts.push(addSlider("rate", "false rate ≤", rates.values, 0.01, 1, 0.01, false));
  const localRates = column(web, "LOCAL_FALSE_RATE");
  if (localRates) cuts.push(addSlider("local-rate", "local false rate ≤", localRates.values, 0.01, 1, 0.01, false));
}

// ---- Drawing

const backdrop = guides(), layout = makeLayout();
let drawn = [];

function count(isShown) {
  const length = column(web, "LENGTH"), all = column(web, "SIGNIFICANT").values;
  const rows = Array.from(all.keys()).filter(isShown);
  const total = length ? `, with a whole length of ${rounded(rows.reduce((sum, row) => sum + length.values[row], 0), 4)} ${length.unit}` : "";
  return `${rows.length.toLocaleString("en")} of ${all.length.toLocaleString("en")} ${web.name} shown${total.trimEnd()}.`;
}

async function draw() {
  view.ariaBusy = "true";
  const passes = (kind, row) => kind.input.checked && column(web, "SIGNIFICANT").values[row] === kind.flag && cuts.every((cut) => cut(row));
  drawn = [...fixed, ...kinds.map((kind) => ({ input: kind.input, ...filaments((row) => passes(kind, row), kind.colour, kind.width) })), ...backdrop];
  const traces = drawn.map(({ trace, input }) => ({ ...trace, name: input?.id, visible: input?.checked ?? true }));
  element("count").textContent = web ? count((row) => kinds.some((kind) => passes(kind, row))) : "No filament was found.";
  // Plotly stores the camera before a turn of the wheel has moved it, and would undo that zoom.
  layout.scene.camera = view._fullLayout?.scene?._scene?.getCamera() ?? layout.scene.camera;
  await Plotly.react(view, traces, layout, { responsive: true, displaylogo: false, modeBarButtons: [["pan3d", "orbitRotation", "tableRotation", "resetCameraLastSave3d", "toImage"]] });
  view.ariaBusy = "false";
}

function showFigures({ points: [point] }) {
  const { layer, owners } = drawn[point.curveNumber], table = element("figures");
  const row = owners ? owners[point.pointNumber] : point.pointNumber;
  table.replaceChildren();
  for (const { name, unit, values } of layer.figures) {
    const line = add(table, "tr"), value = values[row];
    const isAngle = name === "RA" || name === "DEC";
    const text = name === "SIGNIFICANT" || name === "WIDTH_RESOLVED" ? (value ? "yes" : "no") : values instanceof Int32Array ? value : isAngle ? value.toFixed(3) : rounded(value, 4);
    add(line, "th", { textContent: name });
    add(line, "td", { textContent: `${text} ${unit}`.trimEnd() });
  }
  table.hidden = false;
}

element("notes").textContent = [...scene.notes, "Drag to turn, scroll to zoom, and point at a filament for its figures."].join(" ");
draw().then(() => {
  view.on("plotly_hover", showFigures);
  view.on("plotly_unhover", () => (element("figures").hidden = true));
});
