// Draws the data of decades.py as SVG, in the units that the reader picks. Dragging zooms.
(() => {
  const box = document.getElementById("explorer");
  const data = JSON.parse(box.dataset.spectrum);
  const svg = box.querySelector("svg"), menu = box.querySelector("select"), readout = box.querySelector("output");
  const margin = { left: 62, right: 14, top: 10, bottom: 44 };
  let [xs, ys] = data.ranges, width, height, dragged = null;

  const unit = () => data.units[menu.selectedIndex];
  const inUnit = (value) => (value * unit().y) ** unit().power;
  const share = (value, [low, high]) => Math.log(value / low) / Math.log(high / low);
  const toX = (hertz) => margin.left + share(hertz, xs) * (width - margin.left - margin.right);
  const toY = (value) => height - margin.bottom - share(value, ys) * (height - margin.top - margin.bottom);
  const toHertz = (x) => xs[0] * (xs[1] / xs[0]) ** ((x - margin.left) / (width - margin.left - margin.right));
  const path = (hertz, values) => hertz.map((each, index) => `${toX(each)},${toY(values[index])}`);

  function add(parent, tag, attributes, text) {
    const element = parent.appendChild(document.createElementNS(svg.namespaceURI, tag));
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    if (text) element.textContent = text;
    return element;
  }

  function written(value, digits) {
    const rounded = Number(value.toPrecision(digits));
    if (rounded >= 0.01 && rounded < 1e4) return String(rounded);
    const [mantissa, power] = rounded.toExponential().split("e");
    const raised = [...String(Number(power))].map((each) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[each] ?? "⁻").join("");
    return `${mantissa === "1" ? "" : mantissa + "×"}10${raised}`;
  }

  function ticks(low, high, most) {
    const decades = Math.log10(high / low), found = [];
    if (decades < 0.7) {
      const rough = (2 * (high - low)) / most, power = 10 ** Math.floor(Math.log10(rough));
      const step = power * [1, 2, 5, 10].find((each) => each * power >= rough);
      for (let index = Math.ceil(low / step); index * step <= high; index++) found.push(index * step);
      return found;
    }
    const stride = Math.ceil(decades / most), factors = decades < most / 4 ? [1, 2, 5] : [1];
    for (let power = Math.floor(Math.log10(low) / stride) * stride; 10 ** power <= high; power += stride)
      found.push(...factors.map((each) => each * 10 ** power));
    return found.filter((each) => each >= low && each <= high);
  }

  function draw() {
    width = box.clientWidth;
    height = Math.min(Math.max(0.55 * width, 280), 520);
    svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
    svg.replaceChildren();
    const floor = height - margin.bottom, right = width - margin.right, grid = { stroke: "#8a93a030" };
    for (const tick of ticks(xs[0] * unit().x, xs[1] * unit().x, width / 70)) {
      const x = toX(tick / unit().x);
      add(svg, "line", { x1: x, x2: x, y1: margin.top, y2: floor, ...grid });
      add(svg, "text", { x, y: floor + 17, "text-anchor": "middle" }, written(tick, 6));
    }
    for (const tick of ticks(inUnit(ys[0]), inUnit(ys[1]), height / 40)) {
      const y = toY(tick ** (1 / unit().power) / unit().y);
      add(svg, "line", { x1: margin.left, x2: right, y1: y, y2: y, ...grid });
      add(svg, "text", { x: margin.left - 6, y: y + 4, "text-anchor": "end" }, written(tick, 6));
    }
    const label = unit().x === 1 ? "Frequency (Hz)" : "Angular frequency (rad/s)";
    add(svg, "text", { x: (margin.left + right) / 2, y: height - 6, "text-anchor": "middle" }, label);

    const frame = { x: margin.left, y: margin.top, width: right - margin.left, height: floor - margin.top };
    const inner = add(svg, "svg", { ...frame, viewBox: Object.values(frame).join(" ") });
    const line = (points, stroke, size, dashes) =>
      add(inner, "polyline", { points: points.join(" "), fill: "none", stroke, "stroke-width": size, "stroke-dasharray": dashes });
    for (const [low, high] of data.gaps)
      add(inner, "rect", { x: toX(low), width: toX(high) - toX(low), y: 0, height, fill: "#8a93a02e" });
    if (data.relaxation) line(path(xs, [data.relaxation, data.relaxation]), "#8a93a0", 1.2, "8 3 2 3");
    for (const each of data.stretches) {
      const outline = [...path(each.hertz, each.low), ...path(each.hertz, each.high).reverse()];
      add(inner, "polygon", { points: outline.join(" "), fill: each.colour, opacity: 0.25 });
      line(path(each.hertz, each.value), each.colour, 2.2, each.label === "Upper bound" ? "2 3" : "none");
    }
    if (data.truth) line(path(...data.truth), "#1c2430", 1, "5 4");
    add(svg, "rect", { ...frame, fill: "none", stroke: "#1c2430" });
  }

  function show(range) {
    const seen = data.stretches.flatMap((each) =>
      each.hertz.flatMap((hertz, index) => (hertz >= range[0] && hertz <= range[1] ? [each.low[index], each.high[index]] : [])));
    xs = range;
    if (range === data.ranges[0]) ys = data.ranges[1];
    else if (seen.length) ys = [Math.min(...seen) / 1.5, Math.max(...seen) * 1.5];
    draw();
  }

  function read(hertz) {
    const each = data.stretches.find((one) => one.hertz[0] <= hertz && hertz <= one.hertz.at(-1));
    if (!each) return "";
    const index = each.hertz.findIndex((one) => one >= hertz), at = (key) => written(inUnit(each[key][index]), 3);
    const interval = each.label === "Upper bound" ? "" : ` (${at("low")} to ${at("high")})`;
    return `${each.label} at ${written(each.hertz[index] * unit().x, 4)}: ${at("value")}${interval}`;
  }

  const place = (event) => event.clientX - svg.getBoundingClientRect().left;
  svg.addEventListener("pointerdown", (event) => {
    dragged = { from: place(event), mark: add(svg, "rect", { y: 0, height, fill: "#0072b226" }) };
    svg.setPointerCapture(event.pointerId);
  });
  svg.addEventListener("pointermove", (event) => {
    readout.textContent = read(toHertz(place(event)));
    dragged?.mark.setAttribute("x", Math.min(dragged.from, place(event)));
    dragged?.mark.setAttribute("width", Math.abs(dragged.from - place(event)));
  });
  svg.addEventListener("pointerup", (event) => {
    const ends = [dragged?.from ?? place(event), place(event)].sort((a, b) => a - b);
    dragged = null;
    show(ends[1] - ends[0] > 6 && xs[1] / xs[0] > 1.001 ? ends.map(toHertz) : xs);
  });
  box.querySelector("button").addEventListener("click", () => show(data.ranges[0]));
  menu.addEventListener("change", draw);
  window.addEventListener("resize", draw);

  const keys = new Map(data.stretches.map((each) => [each.label, `${each.label === "Upper bound" ? "dotted" : "solid"} ${each.colour}`]));
  if (data.gaps.length) keys.set("Gap", "solid #8a93a050");
  if (data.relaxation) keys.set("As strong as T1", "dashed #8a93a0");
  if (data.truth) keys.set("True", "dashed #1c2430");
  for (const [label, style] of keys) {
    const entry = box.querySelector(".keys").appendChild(document.createElement("span"));
    entry.textContent = label;
    entry.style.borderBottom = `3px ${style}`;
  }
  for (const each of data.units) menu.add(new Option(each.label));
  box.hidden = false;
  document.getElementById("still").hidden = true;
  draw();
})();
