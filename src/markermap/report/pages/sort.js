// Tables sort at a click on a column's title. One with a form before it can also be searched and filtered.
for (const table of document.querySelectorAll("table.sortable")) {
  const heads = [...table.tHead.rows[0].cells];
  const body = table.tBodies[0];
  const original = [...body.rows];
  const rows = original.filter((row) => !row.classList.contains("group"));
  const form = table.closest(".findable")?.querySelector("form");
  let order = original;

  const show = () => {
    // Commas separate alternatives, so that a list of genes can be pasted.
    const terms = (form?.elements.search.value ?? "").split(",").map((term) => term.trim()).filter(Boolean);
    const [group, tag] = ["group", "tag"].map((name) => form?.elements[name]?.value);
    const nameOf = (row) => row.querySelector("th").firstChild?.textContent.toLowerCase();
    const holds = (row) => terms.some((term) => row.textContent.toLowerCase().includes(term.toLowerCase()));
    const named = new Set(rows.filter((row) => terms.some((term) => term.toLowerCase() === nameOf(row))));
    for (const row of rows) {
      row.hidden = (terms.length > 0 && !holds(row)) || (group && row.dataset.group !== group)
        || (tag && !row.dataset.tags.split(" ").includes(tag));
      row.classList.toggle("named", named.has(row));
    }
    const shown = rows.filter((row) => !row.hidden);
    const groups = new Set(shown.filter((row) => !named.has(row)).map((row) => row.dataset.group));
    for (const row of original) if (row.classList.contains("group")) row.hidden = !groups.has(row.dataset.group);
    // Rows that were asked for by name come before those that only mention it.
    body.replaceChildren(...order.filter((row) => named.has(row)), ...order.filter((row) => !named.has(row)));
    table.parentElement.scrollTop = 0;
    if (!form) return;
    const names = new Set([...named].map(nameOf));
    const absent = terms.filter((term) => !names.has(term.toLowerCase()));
    form.elements.status.value = `${shown.length} of ${rows.length} ${form.dataset.noun}s.`
      + (absent.length ? ` None is named ${absent.map((term) => `“${term}”`).join(" or ")}.` : "");
  };

  const sortAs = (sorted) => {
    order = sorted;
    heads.forEach((head) => head.removeAttribute("aria-sort"));
    show();
  };

  // A second click reverses the order. Empty cells stay last.
  heads.forEach((head, column) => head.addEventListener("click", () => {
    const isNumber = head.classList.contains("n");
    const before = head.getAttribute("aria-sort");
    const sign = (before ? before === "descending" : !isNumber || head.textContent === "Rank") ? 1 : -1;
    const key = (row) => row.cells[column].dataset.value ?? row.cells[column].textContent.trim();
    const compare = (a, b) => (isNumber ? a - b : a.localeCompare(b, undefined, { numeric: true }));
    const keyed = rows.map((row) => [key(row), row]);
    keyed.sort(([a], [b]) => (a === "" || b === "" ? (a === "") - (b === "") : sign * compare(a, b)));
    sortAs(keyed.map(([, row]) => row));
    head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  }));

  if (form) {
    form.hidden = false;
    form.addEventListener("input", show);
    form.addEventListener("submit", (event) => event.preventDefault());
    // The fields are cleared only after this event.
    form.addEventListener("reset", () => setTimeout(sortAs, 0, original));
    show();
  }
}
