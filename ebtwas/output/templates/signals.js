// Search and sort the table of signals. A cell sorts by its data-order if it has one, and else by its text.
const table = document.getElementById("signals");
const rows = [...table.tBodies[0].rows];
const wordsOf = (row) => `${row.innerHTML.replace(/<[^>]*>/g, " ")} ${row.dataset.search}`.toLowerCase();
const texts = new Map(rows.map((row) => [row, ` ${wordsOf(row).replace(/[\s,;()]+/g, " ")}`]));
const chromosomeOf = (row) => `chr${row.dataset.chromosome.toLowerCase()}`;
const chromosomes = new Set(rows.map(chromosomeOf));

// A word must start one of the row's, or a part of it, as DRB1 does in HLA-DRB1. But chr1 is not the start of chr11.
function matches(row, word) {
  if (chromosomes.has(word) || /^chr\d+$/.test(word)) return chromosomeOf(row) === word;
  return texts.get(row).includes(` ${word}`) || texts.get(row).includes(`-${word}`);
}

document.getElementById("search").addEventListener("input", (event) => {
  const words = event.target.value.toLowerCase().replaceAll(",", "").split(/\s+/);
  for (const row of rows) row.hidden = !words.every((word) => matches(row, word));
  document.getElementById("shown").textContent = `${rows.filter((row) => !row.hidden).length} of ${rows.length} signals`;
});

const headings = [...table.tHead.rows[0].cells];
headings.forEach((heading, column) => {
  const sort = () => {
    const sign = heading.ariaSort === "ascending" ? -1 : 1;
    for (const other of headings) other.ariaSort = null;
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
    rows.sort((first, second) => {
      const [a, b] = [first.cells[column], second.cells[column]];
      return sign * (a.dataset.order ? a.dataset.order - b.dataset.order : a.textContent.localeCompare(b.textContent));
    });
    table.tBodies[0].append(...rows);
  };
  heading.tabIndex = 0;
  heading.addEventListener("click", sort);
  heading.addEventListener("keydown", (event) => event.key === "Enter" && sort());
});
