// The map of the tissue. Cells come as numbers; every name is read from the page as text, and written back as text.
(async () => {
  const root = document.querySelector(".explorer");
  if (!root) return;
  const one = (selector) => root.querySelector(selector);
  const [frame, plane, canvas, tip, evidence] = [".frame", ".plane", "canvas", ".tip", ".picked"].map(one);
  const [aspect, radius, nCells] = ["aspect", "radius", "cells"].map((name) => Number(root.dataset[name]));
  const GREY = "#dcdee1", STRONG = root.dataset.strong.split(" "), FULL = 65535;

  const text = atob(document.getElementById("cells").textContent), packed = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) packed[i] = text.charCodeAt(i);
  const buffer = await new Response(new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
  let offset = 0;
  const column = (bytes) => new (bytes == 2 ? Uint16Array : Uint8Array)(buffer.slice(offset, (offset += bytes * nCells)));
  const xs = column(2), ys = column(2);
  const layers = new Map([...root.querySelectorAll(".key")].map((key) => [key.dataset.layer, {
    key,
    codes: column(Number(key.dataset.bytes)),
    scale: key.dataset.colors?.split(" "),
    entries: new Map([...key.querySelectorAll("button")].map((button) => [Number(button.dataset.code), button])),
  }]));

  // `picked` holds codes of the layer `pickedIn`, and stays while another layer gives the colours.
  let layer = layers.get(root.dataset.first), pickedIn = layer, picked = [];
  // The view: the tissue's width over the width at which it fits, and the point of it that is in the middle.
  let zoom = 1, middle = [0.5, 0.5], owners, image, isDue = false;

  const colorOf = (code) => {
    if (layer.scale) return layer.scale[code - 1] ?? GREY;
    const place = layer === pickedIn && picked.length <= STRONG.length ? picked.indexOf(code) : -1;
    return STRONG[place] ?? layer.entries.get(code)?.dataset.color ?? GREY;
  };
  const asPixel = (hex) => new Uint32Array(new Uint8Array([1, 3, 5].map((i) => parseInt(hex.slice(i, i + 2), 16)).concat(255)).buffer)[0];
  const view = () => {
    const width = zoom * Math.min(frame.clientWidth - 16, (frame.clientHeight - 40) * aspect), height = width / aspect;
    return { width, height, left: frame.clientWidth / 2 - middle[0] * width, top: frame.clientHeight / 2 - middle[1] * height };
  };

  function draw() {
    isDue = false;
    // Two dots a pixel make discs round, which only matters while they are few enough to be seen.
    const box = view(), dots = radius * box.width > 1.5 || devicePixelRatio > 1 ? 2 : 1;
    const W = Math.round(frame.clientWidth * dots), H = Math.round(frame.clientHeight * dots);
    if (!W || !H) return;
    for (const name in box) plane.style[name] = `${box[name]}px`;
    if (image?.width !== W || image.height !== H) {
      [canvas.width, canvas.height, image, owners] = [W, H, new ImageData(W, H), new Int32Array(W * H)];
    }
    const isPicked = new Uint8Array(FULL + 1).fill(!picked.length);
    for (const code of picked) isPicked[code] = 1;
    const own = Math.max(radius * box.width, 0.7) * dots;
    owners.fill(-1);
    stamp(box, dots, W, H, own, null);
    if (picked.length) {
      // Larger discs let a rare type be seen, as long as they cover little of the map.
      const count = picked.reduce((sum, code) => sum + Number(pickedIn.entries.get(code).dataset.count), 0);
      stamp(box, dots, W, H, Math.max(own, dots * Math.min(2.5, Math.sqrt(0.02 * box.width * box.height / count))), isPicked);
    }
    const table = new Uint32Array(FULL + 1), grey = asPixel(GREY), pixels = new Uint32Array(image.data.buffer);
    for (const code of layer.scale ? Array(layer.scale.length + 1).keys() : layer.entries.keys()) table[code] = asPixel(colorOf(code));
    const colored = layer.codes, chosen = pickedIn.codes;
    for (let i = 0; i < pixels.length; i++) {
      const cell = owners[i];
      pixels[i] = cell < 0 ? 0 : isPicked[chosen[cell]] ? table[colored[cell]] : grey;
    }
    canvas.getContext("2d").putImageData(image, 0, 0);
  }

  // Note the cell that owns each pixel. This is many times faster than a path for each disc, and finds the cell under the pointer.
  function stamp(box, dots, W, H, r, only) {
    const reach = Math.floor(r), across = Int32Array.from({ length: reach + 1 }, (_, down) => Math.sqrt(r * r - down * down));
    const left = box.left * dots, top = box.top * dots, perX = box.width * dots / FULL, perY = box.height * dots / FULL;
    const codes = pickedIn.codes, cells = owners;
    for (let cell = 0; cell < nCells; cell++) {
      const y = Math.floor(top + ys[cell] * perY), x = Math.floor(left + xs[cell] * perX);
      if (y >= H + reach) break;
      if (y < -reach || x < -reach || x >= W + reach || (only && !only[codes[cell]])) continue;
      for (let row = Math.max(y - reach, 0), last = Math.min(y + reach, H - 1); row <= last; row++) {
        const half = across[Math.abs(row - y)], end = row * W + Math.min(x + half, W - 1);
        for (let i = row * W + Math.max(x - half, 0); i <= end; i++) cells[i] = cell;
      }
    }
  }

  function redraw() {
    if (!isDue) requestAnimationFrame(draw);
    isDue = true;
  }

  // Zoom by `factor` about a point of the frame, then shift by `dx` and `dy` pixels.
  function move(factor, dx = 0, dy = 0, at = [frame.clientWidth / 2, frame.clientHeight / 2]) {
    const before = view(), most = Math.max(4, 30 * zoom / (radius * before.width));
    zoom = Math.min(Math.max(zoom * factor, 1), most);
    const after = view();
    middle = [
      (at[0] - before.left) / before.width + (frame.clientWidth / 2 - at[0] - dx) / after.width,
      (at[1] - before.top) / before.height + (frame.clientHeight / 2 - at[1] - dy) / after.height,
    ].map((share) => (zoom === 1 ? 0.5 : Math.min(Math.max(share, 0), 1)));
    frame.classList.toggle("zoomed", zoom > 1);
    tip.hidden = true;
    redraw();
  }

  function update() {
    const word = one("input").value.trim().toLowerCase();
    for (const button of root.querySelectorAll("[data-show]")) button.setAttribute("aria-pressed", layers.get(button.dataset.show) === layer);
    for (const each of layers.values()) {
      each.key.hidden = each !== layer;
      for (const [code, button] of each.entries) button.setAttribute("aria-pressed", each === pickedIn && picked.includes(code));
    }
    for (const [code, button] of layer.entries) {
      button.firstElementChild.style.background = colorOf(code);
      button.hidden = layer.entries.size > 12 && !nameOf(layer, code).toLowerCase().includes(word);
    }
    one("input").hidden = layer.entries.size <= 12;
    layer.key.classList.toggle("has-picked", layer === pickedIn && picked.length > 0);
    one(".clear").hidden = !picked.length;
    one(".clear span").textContent = picked.map((code) => nameOf(pickedIn, code)).join("; ");
    const name = pickedIn.key.dataset.layer;
    const cards = [...document.querySelectorAll(".types .type")].filter((card) => picked.includes(Number(card.dataset[name])));
    evidence.replaceChildren(...cards.slice(0, 6).map((card) => card.cloneNode(true)));
    redraw();
  }

  function nameOf(from, code) {
    if (!from.scale) return from.entries.get(code).querySelector("span").textContent;
    const [low, high] = from.key.dataset.ends.split(" ").map(Number);
    return code ? String(Number((low + (high - low) * (code - 1) / (from.scale.length - 1)).toPrecision(3))) : "–";
  }

  function pick(from, code, event) {
    const before = from === pickedIn ? picked : [];
    if (event.shiftKey || event.ctrlKey || event.metaKey) picked = before.includes(code) ? before.filter((each) => each !== code) : [...before, code];
    else picked = before.length === 1 && before[0] === code ? [] : [code];
    pickedIn = from;
    update();
  }

  const place = (event) => {
    const { left, top } = canvas.getBoundingClientRect();
    return [event.clientX - left, event.clientY - top];
  };
  const cellAt = (event) => {
    const [x, y] = place(event).map((pixels) => Math.floor(pixels * canvas.width / frame.clientWidth));
    return owners?.[y * canvas.width + x] ?? -1;
  };

  let travelled = 0, last = null;
  canvas.addEventListener("pointerdown", (event) => {
    [travelled, last] = [0, place(event)];
    canvas.setPointerCapture(event.pointerId);
  });
  canvas.addEventListener("lostpointercapture", () => { last = null; });
  canvas.addEventListener("pointerleave", () => { tip.hidden = true; });
  canvas.addEventListener("pointermove", (event) => {
    const [x, y] = place(event), cell = cellAt(event);
    if (!event.isPrimary) return;
    if (last) {
      travelled += Math.hypot(x - last[0], y - last[1]);
      move(1, x - last[0], y - last[1]);
      last = [x, y];
    } else if (!(tip.hidden = cell < 0)) {
      tip.textContent = [...layers.values()].map((each) => `${each.key.dataset.title}: ${nameOf(each, each.codes[cell])}`).join("\n");
      tip.style.left = `${Math.max(Math.min(x + 14, frame.clientWidth - tip.offsetWidth), 0)}px`;
      tip.style.top = `${y + 14 + tip.offsetHeight < frame.clientHeight ? y + 14 : y - 14 - tip.offsetHeight}px`;
    }
  });
  canvas.addEventListener("click", (event) => {
    const cell = cellAt(event), from = layer.scale ? layers.get("label") : layer;
    if (travelled < 5 && cell >= 0 && from) pick(from, from.codes[cell], event);
  });
  // The wheel scrolls the page until the map has been clicked. A pinch on a trackpad comes with the control key.
  canvas.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && !event.metaKey && document.activeElement !== canvas) return;
    event.preventDefault();
    move(Math.exp(-Math.max(Math.min(event.deltaY * (event.deltaMode ? 20 : 1), 40), -40) / 120), 0, 0, place(event));
  }, { passive: false });
  const KEYS = { "+": [2], "=": [2], "-": [0.5], 0: [0], ArrowLeft: [1, 60], ArrowRight: [1, -60], ArrowUp: [1, 0, 60], ArrowDown: [1, 0, -60] };
  canvas.addEventListener("keydown", (event) => {
    if (!KEYS[event.key] || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    move(...KEYS[event.key]);
  });
  one("input").addEventListener("input", update);
  document.addEventListener("click", (event) => {
    const target = event.target.closest("a, button"), asked = target?.dataset ?? {};
    if (asked.zoom) return move(Number(asked.zoom));
    if (asked.code) return pick(layer, Number(asked.code), event);
    if (asked.show) layer = layers.get(asked.show);
    else if (asked.pick) [layer, pickedIn, picked] = [layers.get(asked.in), layers.get(asked.in), [Number(asked.pick)]];
    else if (target === one(".clear")) picked = [];
    else return;
    update();
  });
  root.classList.add("live");
  new ResizeObserver(redraw).observe(frame);
  update();
})();
