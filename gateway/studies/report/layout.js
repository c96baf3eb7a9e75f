// On a phone each row of a table is a block, in which every figure needs its own heading.
for (const table of document.querySelectorAll("table")) {
  const headings = [...table.tHead.rows[0].cells].map((cell) => cell.textContent);
  for (const cell of table.querySelectorAll("tbody td")) cell.dataset.label = headings[cell.cellIndex];
}

// The chart is drawn in pixels, and would keep the screen's width on paper. This fits A4 and Letter.
const ON_PAPER = { width: 660, height: 560 };
addEventListener("beforeprint", () => Plotly.relayout("chart", ON_PAPER));
addEventListener("afterprint", () => Plotly.relayout("chart", { width: null, height: null }));
